import { must } from '../base/assert.js'
import type { Ref } from '../log/keys.js'
import { ROOT_STORE } from '../log/stores.js'
import { enrolmentsOf } from '../members/access.js'
import { kindOf, sha256, TRASH, withKind, type Name, type ObjectId } from '../model/ids.js'
import { nextCount } from '../model/limits.js'
import { PARTS, type Body, type Migration, type Part, type Place, type Position } from '../model/object.js'
import { compareMigrations, emigrantPlace, isTrashed, migrationOf, winningPlace } from '../model/places.js'
import {
  aliasRecords,
  recordsOf,
  type AliasRecord,
  type ObjectRecord,
  type VersionRecord,
} from '../model/records.js'
import { dotsOf, hasSeen, type Version } from '../model/register.js'
import { reusesDot, rewritten } from '../model/reused-dots.js'
import { covers, type Dot } from '../model/version-vector.js'
import { placeOf } from './editor.js'
import type { ListedVersion } from './history.js'
import type { Uses } from './replica.js'
import { isFolder, isHeld, type Row } from './rows.js'

type Parts = Uses<'stores' | 'objects' | 'rows' | 'history' | 'author' | 'grants' | 'localContent'>

const CARRIED = PARTS.filter((part) => part !== 'place')
const RECORDS_PER_GROUP = 256

/**
 * Writes the two halves of a move between stores. The object keeps its id and its current versions. This device sends
 * those again in new commits of the target, so every member pulls them. They are the paper's immigrant versions.
 * Earlier versions stay in the source, since the target's members may never have been meant to read them.
 */
export class Migrator {
  constructor(private readonly replica: Parts) {}

  /**
   * The migration that takes the object to the store of `to`. Its count is above that of every earlier one in either
   * store. So if an object moves out and back, the move back wins on every device, whichever arrives first.
   */
  nextMigration(row: Row, to: Row): Migration {
    const there = this.replica.objects.get({ store: to.store, id: row.id })
    const counts = [row, there].map((it) => (it && migrationOf(it.state)?.count) ?? 0)
    return {
      count: nextCount(Math.max(...counts)),
      store: must(this.replica.stores.get(to.store), 'a row is in a store').id,
    }
  }

  /** Enters the object in the folder's store, with its inode. `row` is the object as it was in the source. */
  immigrate(row: Row, folder: Row, name: Name, migration: Migration): Row {
    const { objects, rows, localContent, author } = this.replica
    const ref = { store: folder.store, id: row.id }
    const before = objects.get(ref)
    // The object may have been in this store before, under another inode. A folder's former inode is forgotten. A
    // file's still leads to the row, because a program may be writing through it.
    if (before && before.inode !== row.inode && isFolder(row)) rows.forgetInode(before.inode)
    rows.put({ ...(before ?? objects.blank(ref, row.inode)), inode: row.inode, ctime: row.ctime })
    const arrived = this.carryVersions(row, objects.reload(ref))
    const place = { parent: folder.id, name, moves: 0, born: false, journey: migration }
    const { shown, presence, touched } = row
    const trusted = localContent.deliveredBy(arrived, localContent.trustedKeys(row))
    return author.write({ ...trusted, shown, presence, touched }, { place })
  }

  /** Joins the object's current state, all but its place, into its row in another store. */
  carryVersions(row: Row, target: Row): Row {
    const { objects, author } = this.replica
    this.carryContent(row, target)
    author.addRecords(target.store, [
      ...aliasRecords(row.id, row.aliases),
      ...currentFor(target, row, CARRIED),
    ])
    if (target.store === ROOT_STORE) this.carryHistory(row, objects.reload(target))
    return objects.reload(target)
  }

  /** Lets the target's store serve the content that is current, and keep it. */
  carryContent(row: Row, target: Row): void {
    const { localContent, rows } = this.replica
    for (const version of row.state.body?.heads ?? []) {
      if (isReplacedIn(target, 'body', version.dot)) continue
      this.grant({ row, version }, target)
      if (localContent.isCopy(row, version.value)) localContent.kept.add(target, version)
    }
    rows.put(localContent.deliveredBy(target, localContent.trustedKeys(row)))
  }

  /**
   * Copies a file's replaced versions to its row in the user's root store, so that they remain if the user leaves the
   * share. This is safe only for the root store, since nobody else reads it.
   */
  carryHistory(row: Row, target: Row): void {
    const { history, localContent, author } = this.replica
    const known = new Set(history.bodies(target).map(({ dot }) => dot))
    const { kept } = localContent
    const records: ObjectRecord[] = []
    for (const listed of history.acrossStores(row)) {
      const { version } = listed
      if (!isReplacedIn(target, 'body', version.dot) || history.isHearsay(listed)) continue
      this.grant(listed, target)
      if (kept.has(listed.row.store, version.value.content)) kept.add(target, version)
      if (!known.has(version.dot)) records.push({ type: 'body', object: target.id, version })
    }
    while (records.length > 0) author.addRecords(target.store, records.splice(0, RECORDS_PER_GROUP))
  }

  /**
   * Lets the target's store serve a version's chunks. A member could write a version that names the chunks of someone's
   * private file. So unless the version is held, only chunks that its own store has are granted.
   */
  grant({ row, version: { value } }: ListedVersion, target: Row): void {
    this.replica.contents.protect(value.content)
    this.replica.grants.add(target, value.content, isHeld(row, value) ? undefined : row.store)
  }

  /**
   * Moves the object to the trash of the store that it leaves. The record names the versions that went along. If a
   * concurrent edit arrives later, the file shows here again until that edit has been carried over too.
   */
  emigrate(row: Row, migration: Migration): void {
    const from = must(this.replica.objects.positionOf(row), 'an object that leaves a store has a position')
    const place = emigrantPlace(placeOf(row), from, dotsOf(row.state.body?.heads), migration)
    this.replica.author.write({ ...row, presence: undefined }, { place })
  }
}

/**
 * The records of a row's current state, without versions that the target has replaced. A device may hear of the
 * target before the source, and what it takes for current may then be a private draft from before the move.
 */
export function currentFor(target: Row, row: Row, parts: readonly Part[]): ObjectRecord[] {
  return recordsOf(target.id, row.state, parts).filter(
    (record) => !('version' in record && isReplacedIn(target, record.type, record.version.dot)),
  )
}

function isReplacedIn({ state }: Row, part: Part, dot: Dot): boolean {
  return covers(state[part]?.replaced ?? [], dot)
}

type CopierParts = Uses<
  'identity' | 'stores' | 'objects' | 'rows' | 'history' | 'localContent' | 'author' | 'migrator'
>

/**
 * The id that an object of a share has in the share's copy. It is hashed from `seed` and the old id, so every device of
 * the user works out the same one.
 */
export function copyRef(id: ObjectId, seed: string): Ref {
  return { store: ROOT_STORE, id: id === TRASH ? id : withKind(sha256(seed, id), kindOf(id)) }
}

/**
 * Copies a share, with its history and trash, into the user's root store, and writes nothing to the share. The copy
 * has new ids, so that it is never taken for a move, and the same versions. Several of the user's devices can
 * therefore each copy what they know of the share, and their copies merge into one.
 */
export class ShareCopier {
  constructor(private readonly replica: CopierParts) {}

  /** Inside a transaction. With `takesInode`, programs that have the object open go on with its copy. */
  copy(row: Row, seed: string, takesInode: boolean): void {
    const { objects, migrator, history, rows, localContent } = this.replica
    if (row.local || kindOf(row.id) === 'anchor' || history.isExpired(row)) return
    const ref = copyRef(row.id, seed)
    if (!objects.get(ref)) {
      if (takesInode) rows.renumber(row)
      rows.put({
        ...objects.blank(ref, takesInode ? row.inode : undefined),
        ctime: row.ctime,
        shown: row.shown,
      })
    }
    const known = objects.reload(ref)
    const aliases = (row.aliases ?? [])
      .map((id) => copyRef(id, seed).id)
      .filter((id) => objects.resolve(ROOT_STORE, id) !== known.id)
    migrator.carryContent(row, known)
    this.addToCopy(seed, [
      ...aliases.map((id) => aliasOf(id, ref.id)),
      ...this.newRecords(row, known),
      ...this.sidesOfFork(row, known),
    ])
    migrator.carryHistory(row, objects.reload(ref))
    this.copyPast(row, objects.reload(ref), seed)

    const [copy, { presence }] = [objects.reload(ref), objects.outer(row)]
    if (takesInode && row.touched !== undefined) rows.retime(copy, row.touched, row.ctime)
    if (presence && !copy.presence) localContent.choose(objects.reload(ref), presence)
  }

  /**
   * No member will serve the user any more, so the copy can have only content that is on this device or on the user's
   * Team Server. A device of the user may have given its work to that server, and evicted it.
   */
  private isObtainable(row: Row, { device, value }: Version<Body>): boolean {
    const { identity, stores, localContent } = this.replica
    if (value.content.size === 0 || localContent.isCopy(row, value)) return true
    return (
      identity.certificateOf(device)?.user.id === identity.user.id &&
      enrolmentsOf(stores.root.access).length > 0
    )
  }

  /** The records that the copy does not have yet. Branches whose content it could never get are left out. */
  private newRecords(row: Row, copy: Row): ObjectRecord[] {
    const lacking = (row.slot ? (row.state.body?.heads ?? []) : []).filter(
      (head) => !this.isObtainable(row, head),
    )
    return currentFor(copy, row, PARTS).filter((record) => {
      if (record.type === 'alias') return true
      if (record.type === 'replaced')
        return (
          (record.part !== 'body' || lacking.length === 0) &&
          record.vector.some((dot) => !isReplacedIn(copy, record.part, dot))
        )
      if (record.type === 'place' && isOvertaken(row, record.version.value)) return false
      const { dot } = record.version
      return ![...dotsOf(lacking), ...dotsOf(copy.state[record.type]?.heads)].includes(dot)
    })
  }

  /**
   * Another device may have copied the other side of a fork, which has used the same dots. Each current version whose dot
   * names other bytes on the other side is then written again under a dot of its own.
   */
  private sidesOfFork(row: Row, copy: Row): VersionRecord[] {
    const { history, localContent } = this.replica
    if (!copy.state.body) return []
    const recordOf = (version: Version<Body>): VersionRecord => ({ type: 'body', object: copy.id, version })
    const clashing = (side: Row, other: Row): Version<Body>[] =>
      (side.slot ? (side.state.body?.heads ?? []) : []).filter((head) =>
        history.bodies(other).some((it) => reusesDot(recordOf(it), recordOf(head))),
      )
    const ours = clashing(row, copy).filter((head) => this.isObtainable(row, head))
    for (const head of ours) {
      this.replica.migrator.grant({ row, version: head }, copy)
      if (localContent.isCopy(row, head.value)) localContent.kept.add(copy, head)
    }
    return [...ours, ...clashing(copy, row)]
      .map((head) => rewritten(recordOf(head)))
      .filter(({ version }) => !hasSeen(copy.state.body, version.dot))
  }

  /** Copies earlier places and modes, which `restore` needs. */
  private copyPast(row: Row, copy: Row, seed: string): void {
    const known = new Set([...this.replica.history.records(copy)].map(({ version }) => version.dot))
    const past = [...this.replica.history.records(row)]
      .filter(
        ({ type, version: { dot } }) => type !== 'body' && !known.has(dot) && isReplacedIn(copy, type, dot),
      )
      .map((record) => ({ ...record, object: copy.id }))
    while (past.length > 0) this.addToCopy(seed, past.splice(0, RECORDS_PER_GROUP))
  }

  /**
   * Adds records to the copy. They have the copy's object id already, but their places still name the share's folders,
   * and are translated here. Any migration is taken out of them, since the copy has never migrated.
   */
  private addToCopy(seed: string, records: ObjectRecord[]): void {
    if (records.length === 0) return
    const inCopy = ({ parent, name }: Position): Position => ({ parent: copyRef(parent, seed).id, name })
    const translated = records.map((record) => {
      if (record.type !== 'place') return record
      const place = record.version.value
      const value = { ...place, ...inCopy(place), from: place.from && inCopy(place.from), journey: undefined }
      return { ...record, version: { ...record.version, value } }
    })
    this.replica.author.addRecords(ROOT_STORE, translated)
  }
}

/**
 * Whether a move within the share has lost to a migration. The copy has no migrations, so the move could win there. A delete is always
 * copied, because it names the versions that its author saw.
 */
function isOvertaken(row: Row, place: Place): boolean {
  return !isTrashed(place) && compareMigrations(place.journey, winningPlace(row.state)?.value.journey) < 0
}

/** An alias points from the lesser id to the greater. */
function aliasOf(one: ObjectId, other: ObjectId): AliasRecord {
  return { type: 'alias', object: one < other ? one : other, target: one < other ? other : one }
}
