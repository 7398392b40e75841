import { must } from '../../base/assert.js'
import type { Call } from '../../base/call.js'
import { UserError } from '../../base/errors.js'
import { keyOf } from '../../log/keys.js'
import { bodyKey, branchesOf, type Branch } from '../../model/branches.js'
import { descend, type Descent } from '../../model/descent.js'
import { kindOf, nameToText, ROOT, type Name, type Path, type StoreNumber } from '../../model/ids.js'
import type { Body } from '../../model/object.js'
import { isTrashed } from '../../model/places.js'
import type { Version } from '../../model/register.js'
import type { Collector } from '../../sync/collector/collector.js'
import { placeOf } from '../../tree/editor.js'
import { quoted } from '../../tree/entries.js'
import { deletedIn, deletionOf } from '../../tree/history.js'
import type { Uses } from '../../tree/replica.js'
import { isFolder, type Row } from '../../tree/rows.js'
import type { HistoryQuery } from './history-query.js'
import { deletedBranches, objectsAt, PastTree, type PastObject } from './past.js'
import { RestoreWriter, type Restored, type RestoreItem } from './restore-writer.js'

type Parts = Uses<
  'identity' | 'objects' | 'stores' | 'history' | 'unlisted' | 'entries' | 'author' | 'editor'
>

/** Deletions in a folder that follow each other within this time are taken for one run, as of `rm -r`. */
const ONE_DELETION_MS = 10_000

/** Works out what a restore is to bring back, as a tree of items, and has a `RestoreWriter` put them in place. */
export class Restorer {
  constructor(
    private readonly replica: Parts,
    private readonly collector: Collector,
    private readonly query: HistoryQuery,
    private readonly call: Call,
  ) {}

  async undelete(path: Path): Promise<Restored> {
    const [row, deleted] = objectsAt(this.replica, path)
    if (!row) throw new UserError(`${quoted(path)} is not in the trash. See: bbfs trash`)
    if (!row.slot && path.length > 0)
      return (await this.run(path, [itemFromTrash(this.replica, row, false)])).result
    if (isFolder(row)) {
      // The folder exists, so it may have been emptied, or deleted and made again. If the deleted folder of that name
      // is in another store, it was deleted before its parent was shared. It is private, and is not brought back.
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
    // The time may seem to be in the future only because this device's clock is behind. So it is refused only if it
    // leaves nothing to restore.
    const future = this.replica.ownTime.isFuture(time)
      ? 'That time is in the future. Check the date and the time zone.'
      : undefined
    if (!earlier)
      throw new UserError(
        future ?? `${quoted(path)} did not exist at that time. See: bbfs history, bbfs trash`,
      )
    const writer = await this.run(path, [
      itemFromPast(tree, { ...earlier, name: path.at(-1) ?? earlier.name }),
    ])
    const { result } = writer
    const top = this.rowAt(path)
    if (top && isFolder(top) && !writer.isSpared(top)) await writer.deleteOthers(top)
    if (future && result.restored + result.deleted === 0) throw new UserError(future)
    return result
  }

  /**
   * Where history is unlisted, a file would seem not to have existed, and would be deleted. Every writable store is
   * checked, since any of them may have been beneath the path at that time.
   */
  private async requireHistorySince(time: number): Promise<void> {
    const { stores, unlisted, ownTime } = this.replica
    const lacks = (store: StoreNumber): boolean => {
      const lack = stores.mayWrite(store) && unlisted.in(store)
      return !!lack && ownTime.mayFollow(time, lack.latest, lack.since)
    }
    const lacking = (): StoreNumber[] => stores.all().flatMap(({ number }) => (lacks(number) ? number : []))
    if (lacking().length > 0) await this.query.fetch(lacking())
    if (lacking().length === 0) return
    throw new UserError(
      'This device does not have the history of that time, and no connected device can vouch for it. ' +
        "Bring online another of your devices, a Team Server or an editor's device, and try again.",
    )
  }

  /** If the path names a view, this gives the view's file, and `view` is the key of the branch that it shows. */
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
    const writer = new RestoreWriter(this.replica, this.collector, this.call, this.rowAt(path))
    const { result } = writer
    const above = path.slice(0, -1)
    const inside = path.length === 0 ? items.flatMap((item) => item.children()) : items
    const prefix = above.map((name) => `${nameToText(name)}/`).join('')
    await writer.fill(writer.folderAt(above), inside, prefix)
    if (result.restored === 0 && result.unavailable.length > 0) {
      throw new UserError(
        `No connected device has the content of "${result.unavailable[0]}" as it was. ` +
          'If another device has it, bring that one online and try again.',
      )
    }
    return writer
  }
}

function itemFromPast(tree: PastTree, { row, name, mode, branches }: PastObject): RestoreItem {
  const children = (): RestoreItem[] => tree.children(row).map((child) => itemFromPast(tree, child))
  return { row, name, mode, branches: versionsOf(branches), children }
}

function versionsOf(branches: readonly Branch[]): Version<Body>[] {
  return branches.map(({ version }) => version)
}

/**
 * The item for a deleted object, with what was deleted in the same run. With `live`, `row` is a folder that is
 * still in the tree, and its children are the latest run of deletions in it.
 */
function itemFromTrash(
  replica: Parts,
  row: Row,
  live: boolean,
  began = new Map<string, number>(),
): RestoreItem {
  const { objects, entries } = replica
  const children = (): RestoreItem[] => {
    const inner = objects.inner(row)
    const names = new Set<Name>()
    const items = [...objects.children(inner)]
      .filter((it) => isFolder(it) && isTrashed(placeOf(it)))
      .map((it) => itemFromTrash(replica, it, true, began))
    let runStart = live ? undefined : deletionOf(replica, row)?.time
    for (const child of deletedIn(replica, row)) {
      const { time, value } = must(deletionOf(replica, child), 'an object in the trash has a deletion')
      const { name } = must(value.from, 'a deletion names the place that it left')
      if (runStart !== undefined && runStart - time > ONE_DELETION_MS) break
      if (names.has(name)) continue
      names.add(name)
      runStart = Math.min(runStart ?? time, descend(deletionBegan(replica, child, began)))
      if (!entries.find(inner, name)) items.push(itemFromTrash(replica, child, false, began))
    }
    return withViews(replica, items)
  }
  const branches = versionsOf(deletedBranches(replica, row))
  // The top of the mount has no name. Only its children are restored.
  const name = row.id === ROOT ? ('' as Name) : entries.knownName(row)
  return { row, name, branches, deleted: true, children }
}

/**
 * Gives restored files back the branches that `rm -r` took from them. It deletes a file in conflict and its views one
 * by one. If the file goes first, each view becomes a file of its own and is then deleted. If a view goes first, that
 * resolves the conflict. In both cases the branch is added to the file's item again.
 */
function withViews(replica: Parts, items: RestoreItem[]): RestoreItem[] {
  const run = new Set(items.map(({ row }) => keyOf(row)))
  const contents = new Set(items.flatMap(({ branches }) => branches.map(({ value }) => bodyKey(value))))
  const rejoined = new Set<string>()
  const rejoins = (file: Row, branch: Branch): boolean => {
    const isSame = run.has(keyOf(file)) && branchesOf(file.state).every(({ key }) => key === branch.key)
    if (isSame) rejoined.add(keyOf(file))
    return isSame
  }
  return items
    .map((item) => {
      // A branch is also dropped when its view is renamed. If the file that the view became is being restored too, the
      // branch is not added again.
      const dropped = droppedJustBefore(replica, item.row).filter(
        ({ value }) => !contents.has(bodyKey(value)),
      )
      return { ...item, branches: [...versionsOf(deletedBranches(replica, item.row, rejoins)), ...dropped] }
    })
    .filter(({ row }) => !rejoined.has(keyOf(row)))
}

/** The branches that were dropped from a file by resolving its conflict in the seconds before it was deleted. */
function droppedJustBefore(replica: Parts, row: Row): Version<Body>[] {
  const deleted = deletionOf(replica, row)?.time ?? Infinity
  const isRecent = ({ restated }: Version<Body>): boolean =>
    restated !== undefined && deleted - restated <= ONE_DELETION_MS
  const resolutions = new Set(row.state.body?.heads.filter(isRecent))
  const { history } = replica
  const listed = resolutions.size > 0 ? history.bodies(row) : []
  const versions = listed.filter((version) => !history.isHearsay({ row, version }))
  const dropped = new Map<string, Version<Body>>()
  for (const { follows, value } of resolutions) {
    const replaced = versions.filter(({ dot }) => follows.includes(dot))
    if (!replaced.some((version) => bodyKey(version.value) === bodyKey(value))) continue
    for (const version of replaced) {
      if (bodyKey(version.value) !== bodyKey(value)) dropped.set(bodyKey(version.value), version)
      else if (isRecent(version)) resolutions.add(version)
    }
  }
  return [...dropped.values()]
}

/**
 * When the deletion of an object began. `rm -r` empties a folder before it deletes it, and that time must not look
 * like a pause in the run. `known` caches the answers for folders.
 */
function* deletionBegan(replica: Parts, row: Row, known: Map<string, number>): Descent<number> {
  const earlier = known.get(keyOf(row))
  if (earlier !== undefined) return earlier
  let runStart = deletionOf(replica, row)?.time ?? 0
  for (const child of isFolder(row) ? deletedIn(replica, row) : []) {
    if (runStart - (deletionOf(replica, child)?.time ?? 0) > ONE_DELETION_MS) break
    runStart = Math.min(runStart, yield deletionBegan(replica, child, known))
  }
  if (isFolder(row)) known.set(keyOf(row), runStart)
  return runStart
}
