/**
 * Before a store is reset or dropped, these functions find the user's work that may exist only here, and copy it
 * to a private folder.
 */
import type { Vfs } from '../../files/vfs.js'
import { recordsIn, type Commit } from '../../log/commit.js'
import { storeKey } from '../../log/keys.js'
import type { Store } from '../../log/stores.js'
import { bodyKey, branchesOf, modeOf, seenBodyOf, type Branch } from '../../model/branches.js'
import {
  cutName,
  kindOf,
  MAX_NAME_BYTES,
  ROOT,
  type DeviceId,
  type Name,
  type ObjectId,
} from '../../model/ids.js'
import type { Body } from '../../model/object.js'
import { destinationOf, winningPlace } from '../../model/places.js'
import { dotsOf, type Version } from '../../model/register.js'
import type { Dot } from '../../model/version-vector.js'
import type { Changes } from '../../tree/author.js'
import type { Uses } from '../../tree/replica.js'
import { isFolder, type Row } from '../../tree/rows.js'

type Parts = Uses<
  'identity' | 'objects' | 'history' | 'localContent' | 'entries' | 'log' | 'author' | 'editor'
>

const KEPT = ' (kept)'
const OLD_VERSIONS = ' (old versions)'
const MAX_SUFFIX_BYTES = 24

/** The files and new folders that this device put in these commits, and those of its siblings that it has. */
export function writtenIn(
  { identity, log, objects, localContent }: Parts,
  store: Store,
  commits: Iterable<Commit>,
): Set<Dot> {
  const written = new Set<Dot>()
  for (const commit of commits) {
    if (log.certificateOf(store, commit.writer)?.user.id !== identity.user.id) continue
    for (const record of recordsIn(commit)) {
      if (record.type === 'place' && !record.version.value.from) written.add(record.version.dot)
      if (record.type !== 'body') continue
      const row = objects.get({ store: store.number, id: record.object })
      if (commit.author === identity.device || (row && localContent.isCopy(row, record.version.value)))
        written.add(record.version.dot)
    }
  }
  return written
}

/** Whether one of the user's devices wrote this version in its store, or moved it there. Needs no commits. */
export function isContribution({ identity }: Uses<'identity'>, row: Row, { device }: Version<Body>): boolean {
  const isOwn = (id: DeviceId): boolean => identity.certificateOf(id)?.user.id === identity.user.id
  const place = winningPlace(row.state)
  return isOwn(device) || (!!place?.value.journey && isOwn(place.device))
}

/** The current versions that the user has contributed to a store, and that this device has. */
export function* contributions(replica: Parts, store: Store): Generator<[Row, Dot]> {
  for (const [row, head] of currentVersions(replica, store)) {
    const here = head.value.content.size === 0 || replica.localContent.isCopy(row, head.value)
    if (here && isContribution(replica, row, head)) yield [row, head.dot]
  }
}

/** The current versions of a store's files, wherever their content is. */
export function* currentVersions({ objects }: Parts, store: Store): Generator<[Row, Version<Body>]> {
  for (const row of objects.all(storeKey(store.number)))
    if (row.slot && !row.local) for (const head of row.state.body?.heads ?? []) yield [row, head]
}

/**
 * Before a store is cleared from this device: copies what only this device has into a folder of the user's own,
 * beside the shared one. That is each file with a version in `undelivered`, and each local-only file.
 */
export function rescue(replica: Parts, vfs: Vfs, store: Store, undelivered: ReadonlySet<Dot> | 'all'): void {
  const { objects } = replica
  const copier = new Copier(replica, vfs, objects.rootFolder(store.number), KEPT)
  for (const row of objects.all(storeKey(store.number))) {
    if (!row.slot) continue
    const made =
      undelivered === 'all' ||
      !!row.local ||
      dotsOf(row.state.place?.heads).some((dot) => undelivered.has(dot))
    if (isFolder(row) && made && !objects.hasChildren(row)) copier.copyOfFolder(row)
    for (const branch of branchesOf(row.state)) {
      const wanted =
        undelivered === 'all'
          ? !row.local
          : row.local || branch.versions.some(({ dot }) => undelivered.has(dot))
      if (wanted) copier.copy(row, row.slot.name, branch)
    }
  }
}

/**
 * Before a store is dropped from this device: copies the old versions and deleted files of which it may have the last
 * copy into the user's own trash, where they stay for as long as any deleted file.
 */
export function rescuePast(replica: Parts, vfs: Vfs, store: Store): void {
  const { objects, history, localContent, author, editor, entries } = replica
  const copier = new Copier(replica, vfs, objects.rootFolder(store.number), OLD_VERSIONS, 'apart')
  for (const row of objects.all(storeKey(store.number))) {
    if (row.local || isFolder(row) || (row.slot && !history.hasPast(row))) continue
    const place = winningPlace(row.state)?.value
    // A file that moved to another store has its current versions there.
    const lives = !!row.slot || (!!place && !!destinationOf(place, store.id))
    const current = lives ? branchesOf(row.state).map(({ key }) => key) : []
    const versions = history
      .bodies(row)
      .filter(
        ({ value }) =>
          !current.includes(bodyKey(value)) && localContent.kept.has(store.number, value.content),
      )
      .sort((a, b) => a.time - b.time)
    let copy: Row | undefined
    for (const version of versions) {
      const body = {
        value: version.value,
        follows: dotsOf(copy?.state.body?.heads),
        whole: false,
        origin: version,
      }
      const parts = { body, mode: modeOf(row.state) }
      const name = entries.nameOf(row) ?? ('file' as Name)
      copy = copy
        ? author.write(copy, { body })
        : copier.create(row, copier.copyOfFolder(objects.parentOf(row)), name, parts)
    }
  }
  for (const row of copier.made.reverse()) {
    const copy = objects.reload(row)
    const head = branchesOf(copy.state)[0]
    editor.remove(copy, head && seenBodyOf(head))
  }
}

/**
 * Copies files into a private folder beside a share. Another of the user's devices may have rescued the same
 * files already, so it reuses folders and equal copies that it finds there, unless it is told to work `apart`.
 */
class Copier {
  /** Each folder comes before what it holds. */
  readonly made: Row[] = []
  private readonly folders = new Map<ObjectId, Row>()

  constructor(
    private readonly replica: Parts,
    private readonly vfs: Vfs,
    private readonly root: Row,
    private readonly suffix: string,
    private readonly apart?: 'apart',
  ) {}

  copy(row: Row, name: Name, branch: Branch): void {
    const { editor, author, objects } = this.replica
    const folder = this.copyOfFolder(objects.parentOf(row))
    const { body, ...parts } = editor.copyOf(row, branch)
    const known = this.alike(row, folder, name)
    const same = known && branchesOf(known.state).find(({ key }) => key === branch.key)
    if (same && body) {
      author.write(known, { body: { ...body, follows: dotsOf(same.versions), whole: false } })
      return
    }
    const copy = this.create(row, folder, name, { ...parts, body: body && { ...body, whole: false } })
    if (copy.local && this.vfs.localObjects.isNew(row)) this.vfs.localObjects.consider(copy)
  }

  copyOfFolder(row: Row | undefined): Row {
    const { objects, entries } = this.replica
    const uncopied: Row[] = []
    let above = row
    for (; above && above.id !== ROOT && !this.folders.has(above.id); above = objects.parentOf(above))
      uncopied.push(above)
    return uncopied.reduceRight(
      (parent, folder) => this.copyFolder(folder, parent, entries.nameOf(folder) as Name),
      (above && this.folders.get(above.id)) ?? this.copyOfRoot(),
    )
  }

  private copyOfRoot(): Row {
    const { objects, entries, localContent } = this.replica
    const anchor = objects.outer(this.root)
    const parent = objects.parentOf(anchor)
    const beside =
      parent?.slot && localContent.presenceOf(parent) !== 'expelled' ? parent : objects.rootFolder()
    const name = (cutName(entries.nameOf(anchor) ?? 'Shared', MAX_NAME_BYTES - MAX_SUFFIX_BYTES) +
      this.suffix) as Name
    return this.folders.get(ROOT) ?? this.copyFolder(this.root, beside, name)
  }

  private copyFolder(folder: Row, parent: Row, name: Name): Row {
    const copy =
      this.alike(folder, parent, name) ??
      this.create(folder, parent, name, this.vfs.localObjects.partsOf(folder))
    this.folders.set(folder.id, copy)
    return copy
  }

  private alike(row: Row, folder: Row, name: Name): Row | undefined {
    const { entries, localContent } = this.replica
    const found = this.apart ? undefined : entries.find(folder, name)?.row
    const fits = found && kindOf(found.id) === kindOf(row.id) && !found.local === !row.local
    return fits && localContent.presenceOf(found) !== 'expelled' ? found : undefined
  }

  /** What was ignored may be secret, so it stays local here too. */
  create(row: Row, folder: Row, name: Name, parts: Omit<Changes, 'place'>): Row {
    const { editor, entries } = this.replica
    const local = row.local && { special: row.local.special }
    const copy = editor.create(kindOf(row.id), folder, entries.unusedName(folder, name), parts, { local })
    this.made.push(copy)
    return copy
  }
}
