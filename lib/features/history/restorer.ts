import type { Call } from '../../base/call.js'
import { UserError } from '../../base/errors.js'
import { kindOf, nameToText, type Name, type Path, type StoreNumber } from '../../model/ids.js'
import type { Body } from '../../model/object.js'
import type { Version } from '../../model/register.js'
import type { GapFiller } from '../../snapshots/gap-filler.js'
import type { Collector } from '../../sync/collector.js'
import { NoSource } from '../../sync/transfers.js'
import type { Gap } from '../../tree/gaps.js'
import { quoted } from '../../tree/paths.js'
import type { Replica } from '../../tree/replica.js'
import { isFolder, type Row } from '../../tree/rows.js'
import { Moment, objectsAt } from './past.js'
import { deletedItem, earlierItem, type Item } from './plan.js'
import { Rebuilder, type Restored } from './rebuilder.js'

const STEP = 64

/** Runs one restore, in bounded steps: finds what is meant, fetches its content, and has it put in place. */
export class Restorer {
  private readonly rebuilder: Rebuilder
  private readonly result: Restored

  constructor(
    private readonly replica: Replica,
    private readonly collector: Collector,
    private readonly filler: GapFiller,
    private readonly call: Call,
  ) {
    this.rebuilder = new Rebuilder(replica)
    this.result = this.rebuilder.result
  }

  async undelete(path: Path): Promise<Restored> {
    const [row, deleted] = objectsAt(this.replica, path)
    if (!row) throw new UserError(`${quoted(path)} is not in the trash. See: bbfs trash`)
    if (row.slot || path.length === 0) {
      // A folder may have been emptied, or deleted and made again.
      // One that was deleted before its parent was shared is private, and the user has not asked for it.
      const folders = [
        row,
        ...(deleted?.store === row.store && kindOf(row.id) === 'folder' ? [deleted] : []),
      ].filter(isFolder)
      if (isFolder(row))
        await this.run(
          path,
          folders.map((it) => deletedItem(this.replica, it, it === row)),
        )
      if (this.result.restored > 0) return this.result
      const version = isFolder(row) ? '' : ', or --version from `bbfs history`'
      throw new UserError(`${quoted(path)} is not deleted. To go back, give --at TIME${version}.`)
    }
    return this.run(path, [deletedItem(this.replica, row, false)])
  }

  version(named: Path, row: Row, version: Version<Body>): Promise<Restored> {
    const { path, view } = this.fileBehind(named)
    const name = path.at(-1) as Name
    return this.run(path, [{ row, name, branches: [version], oneBranch: { view }, children: () => [] }])
  }

  async asOf(named: Path, time: number): Promise<Restored> {
    const { path } = this.fileBehind(named)
    await this.requireHistorySince(time)
    const moment = new Moment(this.replica, time)
    const earlier =
      moment.at(path) ??
      objectsAt(this.replica, path)
        .flatMap((row) => [row, ...this.replica.objects.inOtherStores(row)])
        .map((row) => moment.of(row))
        .find(Boolean)
    // This device's clock may be the one that is wrong, so a time in the future will do if changes follow it.
    const future = this.replica.ownTime.isFuture(time)
      ? 'That time is in the future. Check the date and the time zone.'
      : undefined
    if (!earlier)
      throw new UserError(
        future ?? `${quoted(path)} did not exist at that time. See: bbfs history, bbfs trash`,
      )
    await this.run(path, [{ ...earlierItem(moment, earlier), name: path.at(-1) as Name }])
    const top = this.rowAt(path)
    if (top && isFolder(top) && !this.rebuilder.isSpared(top)) await this.deleteOthers(top)
    if (future && this.result.restored + this.result.deleted === 0) throw new UserError(future)
    return this.result
  }

  /** With part of history, a file would seem not to have existed. Any store may have lain beneath the path then. */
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
  private fileBehind(path: Path): { path: Path; view?: string } {
    const { entries } = this.replica
    const entry = entries.along(path)[path.length - 1]
    if (!entry?.branch) return { path }
    return { path: [...path.slice(0, -1), entries.nameOf(entry.row) as Name], view: entry.branch.key }
  }

  private rowAt(path: Path): Row | undefined {
    const { objects, entries } = this.replica
    return path.length === 0 ? objects.rootFolder() : entries.along(path)[path.length - 1]?.row
  }

  private async run(path: Path, items: Item[]): Promise<Restored> {
    const { objects, entries, stores } = this.replica
    const nearest = entries.along(path).at(-1)?.row ?? objects.rootFolder()
    if (!stores.mayWrite(objects.inner(nearest).store))
      throw new UserError(`You may only view ${quoted(path)}. Ask an editor to restore it.`)
    this.rebuilder.top = this.rowAt(path)
    const above = path.slice(0, -1)
    const inside = path.length === 0 ? items.flatMap((item) => item.children()) : items
    await this.fill(
      this.rebuilder.folderAt(above),
      inside,
      above.map((name) => `${nameToText(name)}/`).join(''),
    )
    if (this.result.restored === 0 && this.result.unavailable.length > 0) {
      throw new UserError(
        `No connected device has the content of "${this.result.unavailable[0]}" as it was. ` +
          'If another device has it, bring that one online and try again.',
      )
    }
    return this.result
  }

  /** `prefix` is the folder's path as text, with its last slash. */
  private async fill(folder: Row, items: Item[], prefix: string): Promise<void> {
    const { database, env, stores, objects } = this.replica
    if (!stores.mayWrite(folder.store)) return
    for (let start = 0; start < items.length && !this.call.signal.aborted; start += STEP) {
      const folders = await this.putAll(folder, items.slice(start, start + STEP), prefix)
      this.call.progress(`Restored ${this.result.restored} so far`)
      await (database.backpressure() ?? env.clock.pause())
      for (const { row, item } of folders)
        await this.fill(objects.inner(row), item.children(), `${prefix}${nameToText(item.name)}/`)
    }
  }

  /** Returns the folders among the items. */
  private async putAll(folder: Row, items: Item[], prefix: string): Promise<{ row: Row; item: Item }[]> {
    const { database, objects, history } = this.replica
    const release = history.keep(items.flatMap(({ branches }) => branches.map(({ value }) => value.content)))
    try {
      const fetched = await Promise.all(items.map((item) => this.fetch(folder, item)))
      return database.transact(() =>
        items.flatMap((item, index) => {
          if (!fetched[index]) this.result.unavailable.push(prefix + nameToText(item.name))
          const row = this.rebuilder.put(objects.reload(folder), item, !!fetched[index])
          return row && isFolder(row) ? { row, item } : []
        }),
      )
    } finally {
      release()
    }
  }

  /** A version is never made current unless its bytes are here. */
  private async fetch(folder: Row, item: Item): Promise<boolean> {
    const present = this.rebuilder.presentAt(folder, item.name)
    if (isFolder(item.row) || (present && this.rebuilder.matches(present, item))) return true
    try {
      for (const { value } of item.branches) await this.collector.fetchContent(item.row, value.content)
      return true
    } catch (error) {
      if (error instanceof NoSource) return false
      throw error
    }
  }

  /** Moves to the trash what was not there at the time. */
  private async deleteOthers(top: Row): Promise<void> {
    const { objects, database, stores, env } = this.replica
    const { rebuilder } = this
    const inner = objects.inner(top)
    if (!stores.mayWrite(inner.store)) return
    // Also unwinds the stack, which a deep tree would overflow.
    await env.clock.pause()
    for (const child of objects.children(inner)) {
      if (this.call.signal.aborted) return
      if (rebuilder.isSpared(child)) continue
      if (isFolder(child)) await this.deleteOthers(child)
      const row = objects.get(child)
      if (!row?.slot || rebuilder.isPlaced(row) || objects.hasChildren(row)) continue
      database.transact(() => rebuilder.discard(inner, row))
      if (this.result.deleted % STEP === 0) await (database.backpressure() ?? env.clock.pause())
    }
  }
}
