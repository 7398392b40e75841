/**
 * When a store will no longer carry something that the user wrote, or of which this device may have the last copy, it
 * is copied to a private folder beside the share, and `status` says where.
 */
import { scan, type Table } from '../../db/database.js'
import type { Vfs } from '../../files/vfs.js'
import { ROOT_STORE, type Store } from '../../log/stores.js'
import { branchesOf, modeOf, seenBodyOf } from '../../model/branches.js'
import {
  cutName,
  kindOf,
  MAX_NAME_BYTES,
  nameToText,
  ROOT,
  type Name,
  type ObjectId,
} from '../../model/ids.js'
import type { Body } from '../../model/object.js'
import { winningPlace } from '../../model/places.js'
import { dotsOf, type Version } from '../../model/register.js'
import type { Dot } from '../../model/version-vector.js'
import type { Changes } from '../../tree/author.js'
import { describe } from '../../tree/entries.js'
import { copyRef } from '../../tree/migrator.js'
import type { Uses } from '../../tree/replica.js'
import { isFolder, type Row } from '../../tree/rows.js'
import { isContribution, isOwn } from './acceptance.js'

type Parts = Uses<
  'identity' | 'objects' | 'copies' | 'history' | 'localContent' | 'entries' | 'author' | 'editor'
>

/** An object, and the dots of what is to be kept of it: versions of a file, or places of a folder. */
export type Work = readonly [Row, readonly Dot[]]

/**
 * What this device must keep of an object, given which of its versions live on without it: all that is local-only, the
 * user's own work, and content that another device counts on this one for.
 */
export function workIn(
  replica: Uses<'identity' | 'history' | 'localContent'>,
  row: Row,
  livesOn: (version: Version<unknown>) => boolean,
): Work {
  const { identity, history, localContent } = replica
  if (row.local) return allOf(row)
  if (isFolder(row))
    return [row, dotsOf(row.state.place?.heads.filter((it) => isOwn(replica, it.device) && !livesOn(it)))]
  const isOurs = (version: Version<Body>): boolean => {
    const { device, value } = version
    if (localContent.kept.has(row.store, value.content)) return true
    // What another of the user's devices wrote, and this one lacks, is left to that device.
    const isHere = value.content.size === 0 || localContent.isCopy(row, value)
    const isFromHere = [device, winningPlace(row.state)?.device].includes(identity.device)
    return (isHere || isFromHere) && isContribution(replica, row, version)
  }
  return [row, dotsOf(history.bodies(row).filter((version) => isOurs(version) && !livesOn(version)))]
}

export function allOf(row: Row): Work {
  return [row, [...dotsOf(row.state.place?.heads), ...dotsOf(row.state.body?.heads)]]
}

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
  forgotten:
    'Some files that you had in SHARE are not known to its other members, who may have deleted them.',
  left: 'You left SHARE with files that no other member is known to have.',
}
const MAX_SUFFIX_BYTES = 24

/** Call `keep` and `keepPast` inside a transaction, with a bounded number of objects each time. */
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

  /** Copies work to `DIR (kept)`. */
  keep(store: Store, cause: Notice['cause'], work: readonly Work[]): void {
    if (work.every(([, dots]) => dots.length === 0)) return
    const last = this.notices.get(store.id)
    const copier = new Copier(this.replica, this.vfs, store, { top: last && this.folderOf(last) })
    for (const [row, dots] of work) if (dots.length > 0) copier.copy(row, dots)
    const folder = copier.finish()
    if (folder?.slot)
      this.notices.put(store.id, { folder: folder.id, name: folder.slot.name, from: copier.share, cause })
  }

  /**
   * Copies the old versions and deleted files that this device must keep to `DIR (old versions)`, in the user's trash.
   * Calls with one `seed` fill one folder.
   */
  keepPast(store: Store, seed: string, rows: readonly Row[]): void {
    const { history } = this.replica
    const copier = new Copier(this.replica, this.vfs, store, { seed })
    for (const row of rows)
      if (!row.local && !isFolder(row) && (!row.slot || history.hasPast(row)))
        copier.trash(copier.copyPast(row, dotsOf(history.bodies(row))))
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
 * Copies objects with the folders above them, and adds to what earlier transactions have copied. It finds that by name,
 * since another of the user's devices may have kept the same files. Deleted folders have no name to be found by, so
 * with a `seed` it derives their ids.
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
    private readonly earlier: { readonly top?: Row; readonly seed?: string },
  ) {
    this.root = replica.objects.rootFolder(store.number)
    this.share = replica.entries.nameOf(replica.objects.outer(this.root)) ?? ('Shared' as Name)
    if (earlier.top) this.folders.set(ROOT, earlier.top)
  }

  /** Each branch with one of the dots becomes a file. The older versions become the history of the first. */
  copy(row: Row, dots: readonly Dot[]): void {
    const { objects, editor, author } = this.replica
    if (isFolder(row)) {
      if (!row.slot || objects.hasChildren(row)) return
      if (this.copyOfFolder(row).id === this.made.at(-1)?.id) this.made.pop()
      return
    }
    const showing = row.slot ? branchesOf(row.state) : []
    const branches = showing.filter(({ versions }) => versions.some(({ dot }) => dots.includes(dot)))
    if (branches.length === 0) {
      // The versions were replaced or deleted. Unless the user deleted them, they must not end in the user's trash.
      const [past, place] = [this.copyPast(row, dots), winningPlace(row.state)]
      if (!row.slot && place && isOwn(this.replica, place.device)) this.trash(past)
    }
    for (const branch of branches) {
      const found = this.find(row, this.copyOfFolder(objects.parentOf(row)), this.nameOf(row))
      const same = found && branchesOf(found.state).find(({ key }) => key === branch.key)
      const copy = same ? found : branch === branches[0] ? this.copyPast(row, dots) : undefined
      const follows = dotsOf(same?.versions ?? copy?.state.body?.heads)
      const { body, ...parts } = editor.copyOf(row, branch)
      const changes = { ...parts, body: body && { ...body, follows, whole: false } }
      const written = copy ? author.write(copy, changes) : this.create(row, changes)
      if (written.local && this.vfs.localObjects.isNew(row)) this.vfs.localObjects.consider(written)
    }
  }

  /** Makes a file of those versions among the dots that do not show, and that this device must keep. */
  copyPast(row: Row, dots: readonly Dot[]): Row | undefined {
    const { history, localContent, copies, author } = this.replica
    // A file that moved to another store has its current versions there.
    const current = row.slot || copies.hasEmigrated(row) ? branchesOf(row.state) : []
    const versions = history
      .bodies(row)
      .filter((it) => !current.some(({ version }) => version.value.content.hash === it.value.content.hash))
      .filter((it) => dots.includes(it.dot) && localContent.kept.has(row.store, it.value.content))
      .sort((a, b) => a.time - b.time)
    let copy: Row | undefined
    for (const origin of versions) {
      const body = { value: origin.value, follows: dotsOf(copy?.state.body?.heads), whole: false, origin }
      copy = copy ? author.write(copy, { body }) : this.create(row, { body, mode: modeOf(row.state) })
    }
    return copy
  }

  trash(copy: Row | undefined): void {
    const head = copy && branchesOf(copy.state)[0]
    if (head) this.replica.editor.remove(copy, seenBodyOf(head))
  }

  /** Deletes the folders that hold only deleted files, and returns the top one if there is any. */
  finish(): Row | undefined {
    const { objects, editor } = this.replica
    for (const folder of this.made.reverse())
      if (!objects.hasChildren(folder)) editor.remove(objects.reload(folder))
    const top = this.folders.get(ROOT)
    return top && objects.reload(top)
  }

  private copyOfFolder(row: Row | undefined): Row {
    const uncopied: Row[] = []
    for (; row && row.id !== ROOT && !this.folders.has(row.id); row = this.replica.objects.parentOf(row))
      uncopied.push(row)
    return uncopied.reduceRight(
      (parent, folder) => this.copyFolder(folder, parent, this.nameOf(folder)),
      this.folders.get(row?.id ?? ROOT) ?? this.copyRoot(),
    )
  }

  private copyRoot(): Row {
    const { objects, localContent } = this.replica
    const parent = objects.parentOf(objects.outer(this.root))
    const beside =
      parent?.slot && localContent.presenceOf(parent) !== 'expelled' ? parent : objects.rootFolder()
    const suffix = this.earlier.seed ? 'old versions' : 'kept'
    const name = `${cutName(this.share, MAX_NAME_BYTES - MAX_SUFFIX_BYTES)} (${suffix})` as Name
    return this.copyFolder(this.root, beside, name)
  }

  private copyFolder(folder: Row, parent: Row, name: Name): Row {
    const ref = this.earlier.seed ? copyRef(folder.id, this.earlier.seed) : undefined
    const found = ref ? this.replica.objects.get(ref) : this.find(folder, parent, name)
    const copy = found ?? this.create(folder, this.vfs.localObjects.partsOf(folder), parent, name, ref?.id)
    if (ref ?? !found) this.made.push(copy)
    this.folders.set(folder.id, copy)
    return copy
  }

  /** What has that name in the folder, if it could be an earlier copy of `row`. */
  private find(row: Row, folder: Row, name: Name): Row | undefined {
    const found = this.replica.entries.find(folder, name)?.row
    const fits = found && kindOf(found.id) === kindOf(row.id) && !found.local === !row.local
    return fits && this.replica.localContent.presenceOf(found) !== 'expelled' ? found : undefined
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
    id?: ObjectId,
  ): Row {
    const { editor, entries } = this.replica
    const local = row.local && { special: row.local.special }
    return editor.create(kindOf(row.id), folder, entries.unusedName(folder, name), parts, { local, id })
  }
}
