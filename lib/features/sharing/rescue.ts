/** Copies work that a shared folder is about to lose into a private folder beside it, and tells the user so. */
import { scan, type Table } from '../../db/database.js'
import type { Vfs } from '../../files/vfs.js'
import { storeKey } from '../../log/keys.js'
import { ROOT_STORE, type Store } from '../../log/stores.js'
import { branchesOf, modeOf, seenBodyOf, type Branch } from '../../model/branches.js'
import {
  cutName,
  kindOf,
  MAX_NAME_BYTES,
  nameToText,
  ROOT,
  type DeviceId,
  type Name,
  type ObjectId,
} from '../../model/ids.js'
import type { Body } from '../../model/object.js'
import { winningPlace } from '../../model/places.js'
import { dotsOf, type Version } from '../../model/register.js'
import type { Dot } from '../../model/version-vector.js'
import type { Changes } from '../../tree/author.js'
import { describe } from '../../tree/entries.js'
import type { Uses } from '../../tree/replica.js'
import { isFolder, type Row } from '../../tree/rows.js'

type Parts = Uses<
  'identity' | 'objects' | 'copies' | 'history' | 'localContent' | 'entries' | 'author' | 'editor'
>

/** Picks the versions to copy. A folder is copied if one of its places is picked, or if a file in it is copied. */
export type Wanted = (version: Version<unknown>) => boolean

/** The private folder that a share's work last went to. */
interface Notice {
  readonly folder: ObjectId
  readonly name: Name
  /** The name of the shared folder. */
  readonly from: Name
  readonly cause: keyof typeof CAUSES
}

const CAUSES = {
  refused: 'You lost the right to write in SHARE before some of your changes had been delivered.',
  left: 'You left SHARE with files that no other member is known to have.',
}
const MAX_SUFFIX_BYTES = 24

/** Whether one of the user's devices wrote this version in its store, or moved it there. */
export function isContribution(replica: Uses<'identity'>, row: Row, { device }: Version<Body>): boolean {
  const place = winningPlace(row.state)
  return isOwn(replica, device) || (!!place?.value.journey && isOwn(replica, place.device))
}

export function isOwn({ identity }: Uses<'identity'>, device: DeviceId): boolean {
  return identity.certificateOf(device)?.user.id === identity.user.id
}

/** The current versions of a store's files, wherever their content is. */
export function* currentVersions(
  { objects }: Uses<'objects'>,
  store: Store,
): Generator<[Row, Version<Body>]> {
  for (const row of objects.all(storeKey(store.number)))
    if (row.slot && !row.local) for (const head of row.state.body?.heads ?? []) yield [row, head]
}

/** Whether all that programs have written in the store has left the outbox. If not, this has it published at once. */
export function isPublished({ outbox }: Uses<'outbox'>, vfs: Vfs, { number }: Store): boolean {
  const pending = [...vfs.edits.pending].filter((node) => vfs.nodes.rowOf(node)?.store === number)
  for (const node of pending) vfs.publisher.publishIn(node, 0)
  return pending.length === 0 && outbox.isEmpty(number)
}

export class Rescuer {
  private readonly notices: Table<Notice>

  constructor(
    private readonly replica: Parts,
    private readonly vfs: Vfs,
  ) {
    this.notices = replica.database.table('kept folders')
  }

  /** A sentence for each private folder that the user has yet to rename, move to a share, empty or delete. */
  problems(): string[] {
    return [...scan(this.notices)].flatMap(([, notice]) => {
      const folder = this.folderOf(notice)
      if (!folder) return []
      const cause = CAUSES[notice.cause].replace('SHARE', () => `"${nameToText(notice.from)}"`)
      const path = describe(this.replica, folder)
      return `${cause} They are in "${path}", which is private. Rename or delete that folder to end this notice.`
    })
  }

  /** Inside a transaction: copies the wanted versions of these objects to `DIR (kept)`. */
  keep(store: Store, cause: Notice['cause'], objects: Iterable<readonly [Row, Wanted]>): void {
    const last = this.notices.get(store.id)
    const copier = new Copier(this.replica, this.vfs, store, 'kept', last && this.folderOf(last))
    for (const [row, wanted] of objects) copier.copy(row, wanted)
    const folder = copier.finish()
    if (folder?.slot)
      this.notices.put(store.id, { folder: folder.id, name: folder.slot.name, from: copier.share, cause })
  }

  /** Before a store is dropped: keeps its local-only files, and the current versions that are in `undelivered`. */
  keepUndelivered(store: Store, undelivered: ReadonlySet<Dot> | 'all'): void {
    const { objects } = this.replica
    const picked = function* (): Generator<[Row, Wanted]> {
      for (const row of objects.all(storeKey(store.number))) {
        if (!row.slot) continue
        const current = [...dotsOf(row.state.place?.heads), ...dotsOf(row.state.body?.heads)]
        const isAtRisk = (dot: Dot): boolean =>
          undelivered === 'all' ? !row.local : !!row.local || undelivered.has(dot)
        yield [row, ({ dot }) => current.includes(dot) && isAtRisk(dot)]
      }
    }
    this.keep(store, 'left', picked())
  }

  /**
   * Before a store is dropped: copies the old versions and deleted files of which this device may have the last copy
   * into the user's own trash, where they stay for as long as any deleted file.
   */
  keepPast(store: Store): void {
    const { objects, history } = this.replica
    const copier = new Copier(this.replica, this.vfs, store, 'old versions')
    for (const row of objects.all(storeKey(store.number)))
      if (!row.local && !isFolder(row) && (!row.slot || history.hasPast(row))) copier.copyToTrash(row)
    copier.finish()
  }

  private folderOf({ folder, name }: Notice): Row | undefined {
    const { objects, localContent } = this.replica
    const row = objects.get({ store: ROOT_STORE, id: folder })
    const stands = row?.slot?.name === name && objects.hasChildren(row)
    return stands && localContent.presenceOf(row) !== 'expelled' ? row : undefined
  }
}

/**
 * Copies files into a private folder beside a share. Another of the user's devices may have kept the same files
 * already, so it reuses the folders and equal copies that it finds in `DIR (kept)`.
 */
class Copier {
  readonly share: Name
  private readonly root: Row
  private readonly folders = new Map<ObjectId, Row>()
  /** The folders that were made only to hold files. Each comes before those in it. */
  private readonly made: Row[] = []

  constructor(
    private readonly replica: Parts,
    private readonly vfs: Vfs,
    store: Store,
    private readonly kind: 'kept' | 'old versions',
    top?: Row,
  ) {
    this.root = replica.objects.rootFolder(store.number)
    this.share = replica.entries.nameOf(replica.objects.outer(this.root)) ?? ('Shared' as Name)
    if (top) this.folders.set(ROOT, top)
  }

  /** Each wanted branch becomes a file. The wanted older versions become the history of the first. */
  copy(row: Row, wanted: Wanted): void {
    const { objects, editor, author } = this.replica
    if (isFolder(row)) {
      if (!row.slot || !row.state.place?.heads.some(wanted) || objects.hasChildren(row)) return
      const { id } = this.copyOfFolder(row)
      if (this.made.at(-1)?.id === id) this.made.pop()
      return
    }
    const branches = row.slot ? branchesOf(row.state).filter(({ versions }) => versions.some(wanted)) : []
    if (branches.length === 0) {
      // The version was replaced or deleted. If the user did not delete it, it must not end in their trash.
      const place = winningPlace(row.state)
      if (!row.slot && place && isOwn(this.replica, place.device)) this.copyToTrash(row, wanted)
      else this.copyPast(row, wanted)
    }
    for (const branch of branches) {
      const { body, ...parts } = editor.copyOf(row, branch)
      const same = this.equalCopy(row, branch)
      const copy = same?.copy ?? (branch === branches[0] ? this.copyPast(row, wanted) : undefined)
      const follows = dotsOf(same?.versions ?? copy?.state.body?.heads)
      const changes = { ...parts, body: body && { ...body, follows, whole: false } }
      const written = copy ? author.write(copy, changes) : this.create(row, changes)
      if (written.local && this.vfs.localObjects.isNew(row)) this.vfs.localObjects.consider(written)
    }
  }

  copyToTrash(row: Row, wanted: Wanted = () => true): void {
    const copy = this.copyPast(row, wanted)
    const head = copy && branchesOf(copy.state)[0]
    if (head) this.replica.editor.remove(copy, seenBodyOf(head))
  }

  /** Deletes the folders that hold only deleted files, and returns the top one if anything was copied. */
  finish(): Row | undefined {
    const { objects, editor } = this.replica
    for (const folder of this.made.reverse())
      if (!objects.hasChildren(folder)) editor.remove(objects.reload(folder))
    const top = this.folders.get(ROOT)
    return top && objects.reload(top)
  }

  /** Makes a file of the wanted versions that do not show, and of which this device may have the last copy. */
  private copyPast(row: Row, wanted: Wanted): Row | undefined {
    const { history, localContent, copies, author } = this.replica
    // A file that moved to another store has its current versions there.
    const current = row.slot || copies.hasEmigrated(row) ? branchesOf(row.state) : []
    const versions = history
      .bodies(row)
      .filter((it) => !current.some(({ version }) => version.value.content.hash === it.value.content.hash))
      .filter((it) => wanted(it) && localContent.kept.has(row.store, it.value.content))
      .sort((a, b) => a.time - b.time)
    let copy: Row | undefined
    for (const origin of versions) {
      const body = { value: origin.value, follows: dotsOf(copy?.state.body?.heads), whole: false, origin }
      copy = copy ? author.write(copy, { body }) : this.create(row, { body, mode: modeOf(row.state) })
    }
    return copy
  }

  private equalCopy(row: Row, { key }: Branch): (Branch & { readonly copy: Row }) | undefined {
    const copy = this.alike(row, this.copyOfFolder(this.replica.objects.parentOf(row)), this.nameOf(row))
    const same = copy && branchesOf(copy.state).find((branch) => branch.key === key)
    return same && { ...same, copy }
  }

  private copyOfFolder(row: Row | undefined): Row {
    const uncopied: Row[] = []
    let above = row
    for (
      ;
      above && above.id !== ROOT && !this.folders.has(above.id);
      above = this.replica.objects.parentOf(above)
    )
      uncopied.push(above)
    return uncopied.reduceRight(
      (parent, folder) => this.copyFolder(folder, parent, this.nameOf(folder)),
      (above && this.folders.get(above.id)) ?? this.folders.get(ROOT) ?? this.copyRoot(),
    )
  }

  private copyRoot(): Row {
    const { objects, localContent } = this.replica
    const parent = objects.parentOf(objects.outer(this.root))
    const beside =
      parent?.slot && localContent.presenceOf(parent) !== 'expelled' ? parent : objects.rootFolder()
    const name = `${cutName(this.share, MAX_NAME_BYTES - MAX_SUFFIX_BYTES)} (${this.kind})` as Name
    return this.copyFolder(this.root, beside, name)
  }

  private copyFolder(folder: Row, parent: Row, name: Name): Row {
    let copy = this.alike(folder, parent, name)
    if (!copy)
      this.made.push((copy = this.create(folder, this.vfs.localObjects.partsOf(folder), parent, name)))
    this.folders.set(folder.id, copy)
    return copy
  }

  private alike(row: Row, folder: Row, name: Name): Row | undefined {
    const { entries, localContent } = this.replica
    const found = this.kind === 'kept' ? entries.find(folder, name)?.row : undefined
    const fits = found && kindOf(found.id) === kindOf(row.id) && !found.local === !row.local
    return fits && localContent.presenceOf(found) !== 'expelled' ? found : undefined
  }

  private nameOf(row: Row): Name {
    return row.slot?.name ?? this.replica.entries.nameOf(row) ?? ('file' as Name)
  }

  /** What was ignored may be secret, so it stays local here too. */
  private create(
    row: Row,
    parts: Omit<Changes, 'place'>,
    folder = this.copyOfFolder(this.replica.objects.parentOf(row)),
    name = this.nameOf(row),
  ): Row {
    const { editor, entries } = this.replica
    const local = row.local && { special: row.local.special }
    return editor.create(kindOf(row.id), folder, entries.unusedName(folder, name), parts, { local })
  }
}
