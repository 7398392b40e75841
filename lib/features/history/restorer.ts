import { must } from '../../base/assert.js'
import type { Call } from '../../base/call.js'
import { UserError } from '../../base/errors.js'
import { kindOf, nameToText, type Path, type StoreNumber } from '../../model/ids.js'
import type { Body } from '../../model/object.js'
import type { Version } from '../../model/register.js'
import type { GapFiller } from '../../snapshots/gap-filler.js'
import type { Collector } from '../../sync/collector/collector.js'
import { NoSource } from '../../sync/transfer/transfers.js'
import { quoted } from '../../tree/entries.js'
import type { Gap } from '../../tree/gaps.js'
import type { Uses } from '../../tree/replica.js'
import { isFolder, type Row } from '../../tree/rows.js'
import { objectsAt, PastTree } from './past.js'
import { itemFromPast, itemFromTrash, type RestoreItem } from './restore-plan.js'
import { RestoreWriter, type Restored } from './restore-writer.js'

type Parts = Uses<'identity' | 'objects' | 'stores' | 'history' | 'gaps' | 'entries' | 'author' | 'editor'>

const STEP = 64

/** Runs one restore, in bounded steps: finds what is meant, fetches its content, and has it put in place. */
export class Restorer {
  constructor(
    private readonly replica: Parts,
    private readonly collector: Collector,
    private readonly filler: GapFiller,
    private readonly call: Call,
  ) {}

  async undelete(path: Path): Promise<Restored> {
    const [row, deleted] = objectsAt(this.replica, path)
    if (!row) throw new UserError(`${quoted(path)} is not in the trash. See: bbfs trash`)
    if (!row.slot && path.length > 0)
      return (await this.run(path, [itemFromTrash(this.replica, row, false)])).result
    if (isFolder(row)) {
      // The folder may have been emptied, or deleted and made again. A namesake in another store was deleted before
      // its parent was shared. That one is private, and the user has not asked for it.
      const items = [itemFromTrash(this.replica, row, true)]
      if (deleted?.store === row.store && kindOf(row.id) === 'folder' && isFolder(deleted))
        items.push(itemFromTrash(this.replica, deleted, false))
      const { result } = await this.run(path, items)
      if (result.restored > 0) return result
    }
    const version = isFolder(row) ? '' : ', or --version from `bbfs history`'
    throw new UserError(`${quoted(path)} is not deleted. To go back, give --at TIME${version}.`)
  }

  async version(named: Path, row: Row, version: Version<Body>): Promise<Restored> {
    const { path, view } = this.resolveView(named)
    const name = must(path.at(-1), 'a file is not the root')
    const item = { row, name, branches: [version], oneBranch: { view }, children: () => [] }
    return (await this.run(path, [item])).result
  }

  async asOf(named: Path, time: number): Promise<Restored> {
    const { path } = this.resolveView(named)
    await this.requireHistorySince(time)
    const tree = new PastTree(this.replica, time)
    const earlier =
      tree.at(path) ??
      objectsAt(this.replica, path)
        .flatMap((row) => [row, ...this.replica.objects.inOtherStores(row)])
        .map((row) => tree.of(row))
        .find(Boolean)
    // This device's clock may be the one that is wrong, so a time in the future will do if changes follow it.
    const future = this.replica.ownTime.isFuture(time)
      ? 'That time is in the future. Check the date and the time zone.'
      : undefined
    if (!earlier)
      throw new UserError(
        future ?? `${quoted(path)} did not exist at that time. See: bbfs history, bbfs trash`,
      )
    const writer = await this.run(path, [
      { ...itemFromPast(tree, earlier), name: path.at(-1) ?? earlier.name },
    ])
    const { result } = writer
    const top = this.rowAt(path)
    if (top && isFolder(top) && !writer.isSpared(top)) await this.deleteOthers(writer, top)
    if (future && result.restored + result.deleted === 0) throw new UserError(future)
    return result
  }

  /**
   * Where history has gaps, a file would seem not to have existed, and would be deleted. Every writable store is
   * checked, since any of them may have been beneath the path at that time.
   */
  private async requireHistorySince(time: number): Promise<void> {
    const { stores, gaps, ownTime } = this.replica
    const hides = ({ latest, since }: Gap): boolean => ownTime.mayFollow(time, latest, since)
    const lacking = (): StoreNumber[] =>
      stores
        .all()
        .map(({ number }) => number)
        .filter((store) => stores.mayWrite(store) && gaps.in(store).some(hides))
    if (lacking().length > 0) await this.filler.fetch(lacking())
    if (lacking().length === 0) return
    throw new UserError(
      'This device does not have the history of that time, and no connected device does. ' +
        'Bring another device online, and try again.',
    )
  }

  /** The path of a view stands for its file. `view` is then the key of its branch. */
  private resolveView(path: Path): { path: Path; view?: string } {
    const { entries } = this.replica
    const entry = entries.along(path)[path.length - 1]
    if (!entry?.branch) return { path }
    return { path: [...path.slice(0, -1), entries.knownName(entry.row)], view: entry.branch.key }
  }

  private rowAt(path: Path): Row | undefined {
    const { objects, entries } = this.replica
    return path.length === 0 ? objects.rootFolder() : entries.along(path)[path.length - 1]?.row
  }

  private async run(path: Path, items: RestoreItem[]): Promise<RestoreWriter> {
    const { objects, entries, stores } = this.replica
    const nearest = entries.along(path).at(-1)?.row ?? objects.rootFolder()
    if (!stores.mayWrite(objects.inner(nearest).store))
      throw new UserError(`You may only view ${quoted(path)}. Ask an editor to restore it.`)
    const writer = new RestoreWriter(this.replica, this.rowAt(path))
    const { result } = writer
    const above = path.slice(0, -1)
    const inside = path.length === 0 ? items.flatMap((item) => item.children()) : items
    const prefix = above.map((name) => `${nameToText(name)}/`).join('')
    await this.fill(writer, writer.folderAt(above), inside, prefix)
    if (result.restored === 0 && result.unavailable.length > 0) {
      throw new UserError(
        `No connected device has the content of "${result.unavailable[0]}" as it was. ` +
          'If another device has it, bring that one online and try again.',
      )
    }
    return writer
  }

  /** `prefix` is the folder's path as text, with its last slash. */
  private async fill(
    writer: RestoreWriter,
    folder: Row,
    items: RestoreItem[],
    prefix: string,
  ): Promise<void> {
    const { database, env, stores, objects } = this.replica
    if (!stores.mayWrite(folder.store)) return
    for (let start = 0; start < items.length && !this.call.signal.aborted; start += STEP) {
      const folders = await this.putAll(writer, folder, items.slice(start, start + STEP), prefix)
      this.call.progress(`Restored ${writer.result.restored} so far`)
      await (database.backpressure() ?? env.clock.pause())
      for (const { row, item } of folders)
        await this.fill(writer, objects.inner(row), item.children(), `${prefix}${nameToText(item.name)}/`)
    }
  }

  /** Fetches the items, puts them in the folder in one transaction, and returns the folders among them. */
  private async putAll(
    writer: RestoreWriter,
    folder: Row,
    items: RestoreItem[],
    prefix: string,
  ): Promise<{ row: Row; item: RestoreItem }[]> {
    const { database, objects, history } = this.replica
    const release = history.keep(items.flatMap(({ branches }) => branches.map(({ value }) => value.content)))
    try {
      const fetched = await Promise.all(items.map((item) => this.fetch(writer, folder, item)))
      return database.transact(() =>
        items.flatMap((item, index) => {
          if (!fetched[index]) writer.result.unavailable.push(prefix + nameToText(item.name))
          const row = writer.put(objects.reload(folder), item, !!fetched[index])
          return row && isFolder(row) ? { row, item } : []
        }),
      )
    } finally {
      release()
    }
  }

  /** Returns whether the item's content is here now. A version is never made current without its bytes. */
  private async fetch(writer: RestoreWriter, folder: Row, item: RestoreItem): Promise<boolean> {
    const present = writer.presentAt(folder, item.name)
    if (isFolder(item.row) || (present && writer.matches(present, item))) return true
    try {
      for (const { value } of item.branches) await this.collector.fetchContent(item.row, value.content)
      return true
    } catch (error) {
      if (error instanceof NoSource) return false
      throw error
    }
  }

  /** Moves to the trash what was not there at the time. */
  private async deleteOthers(writer: RestoreWriter, top: Row): Promise<void> {
    const { objects, database, stores, env } = this.replica
    const inner = objects.inner(top)
    if (!stores.mayWrite(inner.store)) return
    // The pause also unwinds the stack, which a deep tree would overflow.
    await env.clock.pause()
    for (const child of objects.children(inner)) {
      if (this.call.signal.aborted) return
      if (writer.isSpared(child)) continue
      if (isFolder(child)) await this.deleteOthers(writer, child)
      const row = objects.get(child)
      if (!row?.slot || writer.isPlaced(row) || objects.hasChildren(row)) continue
      database.transact(() => writer.discard(inner, row))
      if (writer.result.deleted % STEP === 0) await (database.backpressure() ?? env.clock.pause())
    }
  }
}
