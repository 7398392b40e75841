import type { Path, Restored } from '../daemon/api.js'
import { quoted } from '../device/paths.js'
import { bodyKey, branchesOf, modeOf, plainBranch, snapshotOf, type Snapshot } from '../model/branches.js'
import { UserError } from '../model/errors.js'
import { kindOf, type Kind, type Name } from '../model/ids.js'
import type { Body, Position } from '../model/object.js'
import { movedPlace } from '../model/places.js'
import { dotsOf } from '../model/register.js'
import { placeOf } from '../replica/editor.js'
import type { Replica } from '../replica/replica.js'
import { isFolder, keyOf, sameRef, type Row } from '../replica/rows.js'
import { deletedIn, deletionOf } from './past.js'
import type { Item } from './plan.js'

/** Makes the changes of one restore. Each is a new version or a move, so what it replaces can be restored in turn. */
export class Rebuilder {
  readonly result: Restored = { restored: 0, deleted: 0, unavailable: [] }
  /** What is being restored, if it is in the tree. */
  top: Row | undefined
  /** The objects that belong in the restored folder. */
  private readonly placed = new Set<string>()
  /** Those that cannot be restored, and stay as they are with all that is in them. */
  private readonly spared = new Set<string>()

  constructor(private readonly replica: Replica) {}

  isPlaced(row: Row): boolean {
    return this.placed.has(keyOf(row))
  }

  /** Shared folders that were not there at the time and local-only files are no business of a restore. */
  isSpared(row: Row): boolean {
    return !!row.local || this.spared.has(keyOf(row)) || (kindOf(row.id) === 'anchor' && !this.isPlaced(row))
  }

  /** Whether the file needs no new version to be the item. */
  matches(row: Row, { body, branches }: Item): boolean {
    const latest = this.latest(row)
    return !body || (!!latest && (branches ?? [bodyKey(body)]).includes(bodyKey(latest.body)))
  }

  /** The folder at a path, brought back empty if it is deleted. */
  folderAt(path: Path): Row {
    const { objects, entries, database, stores } = this.replica
    let folder = objects.rootFolder()
    for (const [depth, name] of path.entries()) {
      const present = entries.find(folder, name)?.row
      if (present && !isFolder(present)) {
        throw new UserError(`${quoted(path.slice(0, depth + 1))} is a file now. Rename it, and try again.`)
      }
      if (!present && !stores.mayWrite(folder.store)) break
      const [above, old] = [folder, deletedIn(this.replica, folder, name).find(isFolder)]
      folder = objects.inner(present ?? database.transact(() => this.bringBack(above, name, old, 'folder')))
    }
    return folder
  }

  /** Call inside a transaction. An item whose content is not `available` is left as it is. */
  put(folder: Row, item: Item, available: boolean): Row | undefined {
    const { entries, objects, author, env } = this.replica
    const kind = kindOf(item.row.id)
    const entry = entries.find(folder, item.name)
    const present = entry?.branch ? undefined : entry?.row
    if (kind === 'anchor') return this.putShared(folder, item, present)
    if (!available) return this.spare(item.row, present)
    if (item.deleted && item.body && present && !this.matches(present, item)) {
      this.placed.add(keyOf(present))
      return this.put(folder, { ...item, name: entries.unusedName(folder, item.name) }, true)
    }
    const before = present && this.canBecome(present, item.row) ? present : undefined
    if (present && !before) this.moveAside(folder, present, item.name)
    const row = before ?? this.bringBack(folder, item.name, objects.get(item.row), kind, item.body)
    this.placed.add(keyOf(row))

    const value = this.matches(row, item) ? undefined : item.body
    const mode = item.mode === modeOf(row.state) || kindOf(row.id) === 'anchor' ? undefined : item.mode
    if (!before || value || mode !== undefined) this.result.restored++
    if (!value && mode === undefined) return row
    const follows = (before ? this.latest(row)?.dots : dotsOf(row.state.body?.heads)) ?? []
    const body = value && { value, follows, whole: row.store === item.row.store }
    return author.write({ ...row, ctime: env.clock.now() }, { body, mode })
  }

  /** Call inside a transaction. */
  discard(folder: Row, row: Row): void {
    this.replica.editor.remove(row, this.latest(row))
    this.replica.editor.touch(folder, true)
    this.result.deleted++
  }

  /** What the plain name is to show. The mount may still show an older version, until this one has arrived. */
  private latest(row: Row): Snapshot | undefined {
    const plain = row.slot && plainBranch(branchesOf(row.state), this.replica.identity.device, row.shown)
    return plain ? snapshotOf(plain) : undefined
  }

  /** A shared folder is never made or copied. One that has only moved within what is being restored moves back. */
  private putShared(folder: Row, item: Item, present: Row | undefined): Row | undefined {
    const { objects, editor } = this.replica
    const anchor = objects.get(item.row)
    const there = !!present && sameRef(present, item.row)
    if (!anchor?.slot || anchor.store !== folder.store || !(there || this.mayMove(anchor, folder)))
      return this.spare(present)
    this.placed.add(keyOf(anchor))
    if (there) return anchor
    if (present) this.moveAside(folder, present, item.name)
    this.result.restored++
    return editor.move(objects.reload(anchor), { parent: folder.id, name: item.name })
  }

  /** A shared folder stands only for the folder that it was made from: any other's files are not its members' to see. */
  private canBecome(present: Row, old: Row): boolean {
    const { objects, stores } = this.replica
    if (kindOf(present.id) !== 'anchor') return !present.local && kindOf(present.id) === kindOf(old.id)
    const origin = stores.get(objects.inner(present).store)?.access.founding?.folder
    return !!origin && objects.resolve(old.store, origin) === old.id
  }

  private spare(...rows: (Row | undefined)[]): undefined {
    for (const row of rows) if (row) this.spared.add(keyOf(row))
  }

  private moveAside(folder: Row, row: Row, name: Name): void {
    const { editor, entries } = this.replica
    editor.move(row, { parent: folder.id, name: entries.unusedName(folder, name) })
  }

  private isWithin(row: Row, top: Row | undefined): boolean {
    return !!top && this.replica.objects.isWithin(row, top)
  }

  private mayMove(row: Row, folder: Row): boolean {
    return !this.isPlaced(row) && this.isWithin(row, this.top) && !this.isWithin(folder, row)
  }

  /** The same object if it is deleted, or has only moved within what is being restored. Otherwise a new one. */
  private bringBack(folder: Row, name: Name, old: Row | undefined, kind: Kind, body?: Body): Row {
    const { objects, author, editor } = this.replica
    const to = { parent: folder.id, name }
    editor.touch(folder, true)
    if (old?.store === folder.store && !this.isPlaced(old)) {
      if (deletionOf(this.replica, old) && !this.isWithin(folder, old)) {
        return editor.claim(
          author.write(old, { place: movedPlace(placeOf(old), objects.positionOf(old) as Position, to) }),
        )
      }
      if (old.slot && this.mayMove(old, folder)) return editor.move(old, to)
    }
    const whole = old?.store === folder.store
    const parts = body ? { body: { value: body, follows: [], whole } } : { touch: { mtime: editor.now() } }
    return editor.claim(editor.create(kind, folder, name, { ...parts, mode: old && modeOf(old.state) }))
  }
}
