import { must } from '../../base/assert.js'
import type { Call } from '../../base/call.js'
import { UserError } from '../../base/errors.js'
import { keyOf, sameRef } from '../../log/keys.js'
import { bodyKey, branchesOf, modeOf, plainBranch, type Branch } from '../../model/branches.js'
import { kindOf, nameToText, type Kind, type Name, type Path, type StoreNumber } from '../../model/ids.js'
import type { Body } from '../../model/object.js'
import { movedPlace } from '../../model/places.js'
import { dotsOf, type Version } from '../../model/register.js'
import type { Dot } from '../../model/version-vector.js'
import type { Collector } from '../../sync/collector/collector.js'
import { NoSource } from '../../sync/transfer/transfers.js'
import type { NewBody } from '../../tree/author.js'
import { placeOf } from '../../tree/editor.js'
import { quoted } from '../../tree/entries.js'
import { deletedIn, deletionOf } from '../../tree/history.js'
import type { Uses } from '../../tree/replica.js'
import { isFolder, type Row } from '../../tree/rows.js'

type Parts = Uses<'identity' | 'objects' | 'stores' | 'history' | 'entries' | 'author' | 'editor'>

export interface RestoreItem {
  readonly row: Row
  readonly name: Name
  readonly mode?: number | undefined
  /** The branches that the file is to have, and no others. Empty for a folder. */
  readonly branches: readonly Version<Body>[]
  /** If set, only one branch is replaced: the one with the key `view`, or else the one at the plain name. */
  readonly oneBranch?: { readonly view: string | undefined }
  /** The item comes from the trash. If another file has taken its name since, that file is not replaced. */
  readonly deleted?: boolean
  children(): RestoreItem[]
}

export interface Restored {
  restored: number
  /** Newer items that were moved to the trash. */
  deleted: number
  /** Files whose content no connected device has. They are left as they are. */
  unavailable: string[]
}

const STEP = 64

/**
 * Fetches the content of one restore and makes its changes, in bounded steps. Each change is a new version or a move,
 * so what it replaces can be restored in turn.
 */
export class RestoreWriter {
  readonly result: Restored = { restored: 0, deleted: 0, unavailable: [] }
  /** The objects that belong in the restored folder. */
  private readonly placed = new Set<string>()
  /** The objects that cannot be restored. They stay as they are, with all that is in them. */
  private readonly spared = new Set<string>()

  /** `top` is the file or folder that is being restored, if it is in the tree. */
  constructor(
    private readonly replica: Parts,
    private readonly collector: Collector,
    private readonly call: Call,
    private readonly top: Row | undefined,
  ) {}

  /**
   * Whether the restore must leave an object alone: it cannot be restored, is local-only, or is a shared folder that
   * was not there at the time.
   */
  isSpared(row: Row): boolean {
    return !!row.local || this.spared.has(keyOf(row)) || (kindOf(row.id) === 'anchor' && !this.isPlaced(row))
  }

  /** Returns the folder at a path. Deleted folders along the path are brought back, empty. */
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

  /** `prefix` is the folder's path as text, with its last slash. */
  async fill(folder: Row, items: RestoreItem[], prefix: string): Promise<void> {
    const { jobs, stores, objects } = this.replica
    if (!stores.mayWrite(folder.store)) return
    for (let start = 0; start < items.length && !this.call.signal.aborted; start += STEP) {
      const folders = await this.putAll(folder, items.slice(start, start + STEP), prefix)
      this.call.progress(`Restored ${this.result.restored} so far`)
      await jobs.pause()
      for (const { row, item } of folders)
        await this.fill(objects.inner(row), item.children(), `${prefix}${nameToText(item.name)}/`)
    }
  }

  /** Fetches the items, puts them in the folder in one transaction, and returns the folders among them. */
  private async putAll(
    folder: Row,
    items: RestoreItem[],
    prefix: string,
  ): Promise<{ row: Row; item: RestoreItem }[]> {
    const { database, objects, history } = this.replica
    const release = history.keep(items.flatMap(({ branches }) => branches.map(({ value }) => value.content)))
    try {
      const fetched = await Promise.all(items.map((item) => this.fetch(folder, item)))
      return database.transact(() =>
        items.flatMap((item, index) => {
          if (!fetched[index]) this.result.unavailable.push(prefix + nameToText(item.name))
          const row = this.put(objects.reload(folder), item, !!fetched[index])
          return row && isFolder(row) ? { row, item } : []
        }),
      )
    } finally {
      release()
    }
  }

  /** Returns whether the item's content is here now. A version is never made current without its bytes. */
  private async fetch(folder: Row, item: RestoreItem): Promise<boolean> {
    const present = this.presentAt(folder, item.name)
    if (isFolder(item.row) || (present && this.matches(present, item))) return true
    try {
      for (const { value } of item.branches) await this.collector.fetchContent(item.row, value.content)
      return true
    } catch (error) {
      if (error instanceof NoSource) return false
      throw error
    }
  }

  /** Moves to the trash what was not there at the time. */
  async deleteOthers(top: Row): Promise<void> {
    const { objects, database, stores, editor, env, jobs } = this.replica
    const inner = objects.inner(top)
    if (!stores.mayWrite(inner.store)) return
    // Besides letting other work run, this pause unwinds the stack, which a deep tree would overflow.
    await env.clock.pause()
    for (const child of objects.children(inner)) {
      if (this.call.signal.aborted) return
      if (this.isSpared(child)) continue
      if (isFolder(child)) await this.deleteOthers(child)
      const row = objects.get(child)
      if (!row?.slot || this.isPlaced(row) || objects.hasChildren(row)) continue
      database.transact(() => {
        editor.removeWhole(row)
        editor.touch(inner, true)
        this.result.deleted++
      })
      if (this.result.deleted % STEP === 0) await jobs.pause()
    }
  }

  /** The object that has this name now. The view of a branch does not count. */
  private presentAt(folder: Row, name: Name): Row | undefined {
    const entry = this.replica.entries.find(folder, name)
    return entry?.branch ? undefined : entry?.row
  }

  /** Whether the file has the item's branches already. */
  private matches(row: Row, item: RestoreItem): boolean {
    const { missing, extra } = this.difference(row, item)
    return missing.length + extra.length === 0
  }

  /** Inside a transaction: puts an item in a folder. An item whose content is not `available` is left as it is. */
  private put(folder: Row, item: RestoreItem, available: boolean): Row | undefined {
    const { entries, objects } = this.replica
    const kind = kindOf(item.row.id)
    const present = this.presentAt(folder, item.name)
    if (kind === 'anchor') return this.putShare(folder, item, present)
    if (!available) return this.spare(item.row, present)
    if (item.deleted && !isFolder(item.row) && present && !this.matches(present, item)) {
      this.placed.add(keyOf(present))
      return this.put(folder, { ...item, name: entries.unusedName(folder, item.name) }, true)
    }
    const before = present && this.canBecome(present, item.row) ? present : undefined
    if (present && !before) this.moveAside(folder, present, item.name)
    const row = before ?? this.bringBack(folder, item.name, objects.get(item.row), kind, item)
    this.placed.add(keyOf(row))
    const wanted = before ? item : { ...item, oneBranch: undefined }
    const mode = item.mode === modeOf(row.state) || kindOf(row.id) === 'anchor' ? undefined : item.mode
    const differs = mode !== undefined || !this.matches(row, wanted)
    if (!before || differs) this.result.restored++
    return differs ? this.rewrite(row, wanted, mode) : row
  }

  /**
   * The item's branches that the file lacks, and the file's branches that are to end. This compares with the versions
   * that the device has heard of, although the mount may still show an older one.
   */
  private difference(
    row: Row,
    { branches, oneBranch }: RestoreItem,
  ): { missing: Version<Body>[]; extra: Branch[] } {
    const present = branchesOf(row.state)
    const wanted = branches.map(({ value }) => bodyKey(value))
    const only =
      oneBranch && (oneBranch.view ?? plainBranch(present, this.replica.identity.device, row.shown)?.key)
    return {
      missing: branches.filter(({ value }) => !present.some(({ key }) => key === bodyKey(value))),
      extra: present.filter(({ key }) => !wanted.includes(key) && (!oneBranch || key === only)),
    }
  }

  /**
   * Gives a file the item's branches and mode. The new versions replace only the branches that this device knows of, so
   * a concurrent edit on another device survives as a branch.
   */
  private rewrite(row: Row, item: RestoreItem, mode: number | undefined): Row {
    const { author, env } = this.replica
    const { missing, extra } = this.difference(row, item)
    const follows = extra.flatMap(({ versions }) => dotsOf(versions))
    row = { ...row, ctime: env.clock.now() }
    if (mode !== undefined) row = author.write(row, { mode })
    for (const version of missing)
      row = author.write(row, { body: this.bodyFor(row.store, item, version, follows) })
    if (missing.length > 0 || extra.length === 0) return row
    const wanted = item.branches.map(({ value }) => bodyKey(value))
    const kept = branchesOf(row.state).find(({ key }) => wanted.includes(key))
    this.replica.editor.settleBranches(row, must(kept, 'a file that lacks no branch has one'), extra)
    return this.replica.objects.reload(row)
  }

  /** The branches of a conflict keep their authors, so that each device shows its own at the plain name again. */
  private bodyFor(
    store: StoreNumber,
    item: RestoreItem,
    version: Version<Body>,
    follows: readonly Dot[],
  ): NewBody {
    const origin = item.branches.length > 1 || item.oneBranch?.view ? version : undefined
    return { value: version.value, follows, whole: store === item.row.store, origin }
  }

  /**
   * Puts back a shared folder that has only moved within the folder that is being restored. A restore never makes or
   * copies a shared folder, so any other is left as it is.
   */
  private putShare(folder: Row, item: RestoreItem, present: Row | undefined): Row | undefined {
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

  /**
   * Whether the old object can be restored into the present one. A share takes only the files of the folder that it
   * was made from, since its members must not see those of any other.
   */
  private canBecome(present: Row, old: Row): boolean {
    const { objects, stores } = this.replica
    if (kindOf(present.id) !== 'anchor') return !present.local && kindOf(present.id) === kindOf(old.id)
    const origin = stores.get(objects.inner(present).store)?.access.founding?.folder
    return !!origin && objects.resolve(old.store, origin) === old.id
  }

  private isPlaced(row: Row): boolean {
    return this.placed.has(keyOf(row))
  }

  private spare(...rows: (Row | undefined)[]): undefined {
    for (const row of rows) if (row) this.spared.add(keyOf(row))
  }

  private moveAside(folder: Row, row: Row, name: Name): void {
    const { editor, entries } = this.replica
    editor.move(row, { parent: folder.id, name: entries.unusedName(folder, name) })
  }

  private mayMove(row: Row, folder: Row): boolean {
    const { objects } = this.replica
    return (
      !!this.top && !this.isPlaced(row) && objects.isWithin(row, this.top) && !objects.isWithin(folder, row)
    )
  }

  /** Reuses the old object if it is deleted or has only moved within `top`. Otherwise it makes a new one. */
  private bringBack(folder: Row, name: Name, old: Row | undefined, kind: Kind, item?: RestoreItem): Row {
    const { objects, author, editor } = this.replica
    const to = { parent: folder.id, name }
    editor.touch(folder, true)
    if (old?.store === folder.store && !this.isPlaced(old)) {
      if (deletionOf(this.replica, old) && !objects.isWithin(folder, old)) {
        const from = must(objects.positionOf(old), 'a deleted object has a last position')
        return editor.claim(author.write(old, { place: movedPlace(placeOf(old), from, to) }))
      }
      if (old.slot && this.mayMove(old, folder)) return editor.move(old, to)
    }
    const first = item?.branches[0]
    const parts = first
      ? { body: this.bodyFor(folder.store, item, first, []) }
      : { touch: { mtime: editor.now() } }
    return editor.claim(editor.create(kind, folder, name, { ...parts, mode: old && modeOf(old.state) }))
  }
}
