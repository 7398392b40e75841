import type { Call, Path, Restored } from '../daemon/api.js'
import { quoted } from '../device/paths.js'
import { pathText } from '../device/wording.js'
import { bodyKey, branchesOf, modeOf } from '../model/branches.js'
import { UserError } from '../model/errors.js'
import { kindOf, type Name } from '../model/ids.js'
import type { Body, Position } from '../model/object.js'
import { isTrashed, movedPlace } from '../model/places.js'
import { dotsOf, greatest, type Version } from '../model/register.js'
import { placeOf } from '../replica/editor.js'
import type { Replica } from '../replica/replica.js'
import { isFolder, keyOf, sameRef, type Row } from '../replica/rows.js'
import type { Collector } from '../sync/collector.js'
import { NoSource } from '../sync/transfers.js'
import { deletedIn, deletionOf, Moment, objectsAt } from './past.js'

/** One thing to bring back. */
interface Item {
  readonly row: Row
  readonly name: Name
  readonly mode: number | undefined
  readonly body: Body | undefined
  children(): Item[]
}

/** Deletions in a folder with no longer a gap than this are taken for one `rm -r`. */
const ONE_DELETION_MS = 10_000
const STEP = 64

/** One restore. Each change is a new version or a move to the trash, so what it replaces can be restored in turn. */
export class Restorer {
  private readonly result: Restored = { restored: 0, deleted: 0, unavailable: [] }
  /** The objects that belong in the restored folder. */
  private readonly placed = new Set<string>()
  private top: Row | undefined

  constructor(
    private readonly replica: Replica,
    private readonly collector: Collector,
    private readonly call: Call,
  ) {}

  async undelete(path: Path): Promise<Restored> {
    const [row, deleted] = objectsAt(this.replica, path)
    if (!row) throw new UserError(`${quoted(path)} is not in the trash. See: bbfs trash`)
    if (row.slot || path.length === 0) {
      // A folder may have been emptied, or deleted and made again.
      const folders = [row, ...(deleted ? [deleted] : [])].filter(isFolder)
      if (isFolder(row))
        await this.run(
          path,
          folders.map((it) => this.deletedItem(it, it === row)),
        )
      if (this.result.restored > 0) return this.result
      const version = isFolder(row) ? '' : ', or --version from `bbfs history`'
      throw new UserError(`${quoted(path)} is not deleted. To go back, give --at TIME${version}.`)
    }
    return this.run(path, [this.deletedItem(row, false)])
  }

  version(path: Path, row: Row, { value }: Version<Body>): Promise<Restored> {
    return this.run(path, [
      { row, name: path.at(-1) as Name, mode: undefined, body: value, children: () => [] },
    ])
  }

  async asOf(path: Path, time: number): Promise<Restored> {
    const moment = new Moment(this.replica, time)
    const earlier =
      moment.at(path) ??
      objectsAt(this.replica, path)
        .map((row) => moment.of(row))
        .find(Boolean)
    if (!earlier)
      throw new UserError(`${quoted(path)} did not exist at that time. See: bbfs history, bbfs trash`)
    const itemOf = ({ row, name, mode, branch }: NonNullable<typeof earlier>): Item => ({
      row,
      name,
      mode,
      body: branch?.version.value,
      children: () => moment.children(row).map(itemOf),
    })
    await this.run(path, [{ ...itemOf(earlier), name: path.at(-1) as Name }])
    const top = this.replica.entries.along(path).at(-1)?.row ?? this.replica.objects.rootFolder()
    if (isFolder(top)) await this.deleteOthers(top)
    return this.result
  }

  private deletedItem(row: Row, live: boolean): Item {
    const { replica } = this
    const latest = greatest(branchesOf(row.state), (a, b) => a.version.time - b.version.time)
    const children = (): Item[] => {
      const names = new Set<Name>()
      let edge: number | undefined = live ? undefined : deletionOf(replica, row)?.time
      const inside = [...replica.objects.children(replica.objects.inner(row))].filter(
        (it) => isFolder(it) && isTrashed(placeOf(it)),
      )
      const gone = deletedIn(replica, row).filter((child) => {
        const { time, value } = deletionOf(replica, child) as NonNullable<ReturnType<typeof deletionOf>>
        const name = (value.from as Position).name
        if ((edge !== undefined && edge - time > ONE_DELETION_MS) || names.has(name)) return false
        edge = Math.min(edge ?? time, time, ...this.earliestDeletionIn(child))
        return !replica.entries.find(replica.objects.inner(row), name) && !!names.add(name)
      })
      return [
        ...inside.map((it) => this.deletedItem(it, true)),
        ...gone.map((it) => this.deletedItem(it, false)),
      ]
    }
    const name = replica.entries.nameOf(row) as Name
    return { row, name, mode: undefined, body: latest?.version.value, children }
  }

  /** Emptying a large subfolder takes time, which is no gap. */
  private earliestDeletionIn(row: Row): number[] {
    let edge = deletionOf(this.replica, row)?.time
    if (edge === undefined || !isFolder(row)) return []
    for (const child of deletedIn(this.replica, row)) {
      const time = deletionOf(this.replica, child)?.time ?? 0
      if (edge - time > ONE_DELETION_MS) break
      edge = Math.min(edge, time, ...this.earliestDeletionIn(child))
    }
    return [edge]
  }

  private async run(path: Path, items: Item[]): Promise<Restored> {
    const { objects, entries } = this.replica
    this.top =
      entries.along(path)[path.length - 1]?.row ?? (path.length === 0 ? objects.rootFolder() : undefined)
    if (path.length === 0)
      await this.fill(
        objects.rootFolder(),
        items.flatMap((item) => item.children()),
        [],
      )
    else await this.fill(this.folderAt(path.slice(0, -1)), items, path.slice(0, -1))
    if (this.result.restored === 0 && this.result.unavailable.length > 0) {
      throw new UserError(
        `No connected device has the content of "${this.result.unavailable[0]}" as it was. ` +
          'Bring the device that wrote it online, and try again.',
      )
    }
    return this.result
  }

  /** The folder at a path, brought back empty if it is deleted. */
  private folderAt(path: Path): Row {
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
    if (!stores.mayWrite(folder.store))
      throw new UserError(`You may only view ${quoted(path)}. Ask an editor to restore it.`)
    return folder
  }

  private async fill(folder: Row, items: Item[], path: Path): Promise<void> {
    const { database, env, stores, objects } = this.replica
    if (!stores.mayWrite(folder.store)) return
    for (let start = 0; start < items.length && !this.call.signal.aborted; start += STEP) {
      const batch = items.slice(start, start + STEP)
      const fetched = await Promise.all(batch.map((item) => this.fetch(folder, item)))
      const folders = database.transact(() =>
        batch.flatMap((item, index) => {
          if (!fetched[index]) this.result.unavailable.push(pathText([...path, item.name]))
          const row = this.put(objects.reload(folder), item, !!fetched[index])
          return row && isFolder(row) ? { row, item } : []
        }),
      )
      this.call.progress(`Restored ${this.result.restored} so far`)
      await (database.relief() ?? env.clock.pause())
      for (const { row, item } of folders)
        await this.fill(objects.inner(row), item.children(), [...path, item.name])
    }
  }

  /** A version is never made current unless its bytes are here. */
  private async fetch(folder: Row, { row, name, body }: Item): Promise<boolean> {
    const present = this.replica.entries.find(folder, name)?.row.shown
    if (!body || (present && bodyKey(present.body) === bodyKey(body))) return true
    try {
      await this.collector.fetchContent(row, body.content)
      return true
    } catch (error) {
      if (error instanceof NoSource) return false
      throw error
    }
  }

  private put(folder: Row, item: Item, available: boolean): Row | undefined {
    const { entries, objects, author, editor, env } = this.replica
    const kind = kindOf(item.row.id)
    const entry = entries.find(folder, item.name)
    let row = entry?.branch ? undefined : entry?.row
    if (row) this.placed.add(keyOf(row))
    if (kind === 'anchor') return row && sameRef(row, item.row) ? row : undefined
    if (!available) return void this.placed.add(keyOf(item.row))
    const fits = row && (isFolder(row) ? kind === 'folder' : kindOf(row.id) === kind) && !row.local
    const before = fits ? row : undefined
    if (row && !fits) editor.move(row, { parent: folder.id, name: entries.unusedName(folder, item.name) })
    row = before ?? this.bringBack(folder, item.name, objects.get(item.row), kind, item.body)
    this.placed.add(keyOf(row))

    const differs = item.body && !(row.shown && bodyKey(row.shown.body) === bodyKey(item.body))
    const mode = item.mode === modeOf(row.state) || kindOf(row.id) === 'anchor' ? undefined : item.mode
    if (!before || differs || mode !== undefined) this.result.restored++
    if (!differs && mode === undefined) return row
    const follows = (before ? row.shown?.dots : dotsOf(row.state.body?.heads)) ?? []
    const body = differs ? { value: item.body, follows, whole: row.store === item.row.store } : undefined
    return author.write({ ...row, ctime: env.clock.now() }, { body, mode })
  }

  /** The same object if it is deleted, or has only moved within what is being restored. Otherwise a new one. */
  private bringBack(
    folder: Row,
    name: Name,
    old: Row | undefined,
    kind: ReturnType<typeof kindOf>,
    body?: Body,
  ): Row {
    const { objects, author, editor } = this.replica
    const to = { parent: folder.id, name }
    editor.touch(folder, true)
    if (old?.store === folder.store && !this.placed.has(keyOf(old))) {
      const within = (row: Row, top: Row | undefined): boolean =>
        !!top && [...objects.lineage(row)].some((it) => sameRef(it, top))
      if (deletionOf(this.replica, old) && !within(folder, old)) {
        return editor.claim(
          author.write(old, { place: movedPlace(placeOf(old), objects.positionOf(old) as Position, to) }),
        )
      }
      if (old.slot && within(old, this.top) && !within(folder, old)) return editor.move(old, to)
    }
    const whole = old?.store === folder.store
    const parts = body ? { body: { value: body, follows: [], whole } } : { touch: { mtime: editor.now() } }
    return editor.claim(editor.create(kind, folder, name, { ...parts, mode: old && modeOf(old.state) }))
  }

  /** Moves to the trash what was not there at the time. Shared folders and local-only files stay. */
  private async deleteOthers(top: Row): Promise<void> {
    const { objects, editor, database, stores, env } = this.replica
    const inner = objects.inner(top)
    if (!stores.mayWrite(inner.store) || this.call.signal.aborted) return
    for (const child of objects.children(inner)) {
      if (child.local) continue
      if (isFolder(child) && (kindOf(child.id) === 'folder' || this.placed.has(keyOf(child))))
        await this.deleteOthers(child)
      const row = objects.get(child)
      if (
        !row?.slot ||
        this.placed.has(keyOf(row)) ||
        kindOf(row.id) === 'anchor' ||
        objects.hasChildren(row)
      )
        continue
      database.transact(() => {
        editor.remove(row)
        editor.touch(inner, true)
      })
      if (++this.result.deleted % STEP === 0) await (database.relief() ?? env.clock.pause())
    }
  }
}
