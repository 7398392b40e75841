import type { Ref } from '../log/keys.js'
import { ROOT_STORE } from '../log/stores.js'
import { enrolmentsOf } from '../members/access.js'
import { kindOf, sha256, TRASH, withKind, type ObjectId } from '../model/ids.js'
import { PARTS, type Body, type Place, type Position } from '../model/object.js'
import { compareMigrations, isTrashed, winningPlace } from '../model/places.js'
import type { AliasRecord, ObjectRecord } from '../model/records.js'
import { dotsOf, type Version } from '../model/register.js'
import { currentFor, isReplacedIn } from './migrator.js'
import type { Uses } from './replica.js'
import type { Row } from './rows.js'

type Parts = Uses<
  'identity' | 'stores' | 'objects' | 'rows' | 'history' | 'localContent' | 'author' | 'migrator'
>

const RECORDS_PER_GROUP = 256

/** Where an object of a share is in the copy that `seed` names. Every device of the user works out the same id. */
export function copyRef(id: ObjectId, seed: string): Ref {
  return { store: ROOT_STORE, id: id === TRASH ? id : withKind(sha256(seed, id), kindOf(id)) }
}

/**
 * Copies a share, with its history and trash, into the user's root store, and writes nothing to the share. The copy
 * has new ids, so that it is never taken for a move, and the same versions. Several of the user's devices can
 * therefore each copy what they know of the share, and their copies merge into one.
 */
export class ShareCopier {
  constructor(private readonly replica: Parts) {}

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
    this.publish(seed, [...aliases.map((id) => aliasOf(id, ref.id)), ...this.newRecords(row, known)])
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

  /** Copies earlier places and modes, which `restore` needs. */
  private copyPast(row: Row, copy: Row, seed: string): void {
    const known = new Set([...this.replica.history.records(copy)].map(({ version }) => version.dot))
    const past = [...this.replica.history.records(row)]
      .filter(
        ({ type, version: { dot } }) => type !== 'body' && !known.has(dot) && isReplacedIn(copy, type, dot),
      )
      .map((record) => ({ ...record, object: copy.id }))
    while (past.length > 0) this.publish(seed, past.splice(0, RECORDS_PER_GROUP))
  }

  /** The records have the copy's id already, but their places name the share's folders, so those are translated. */
  private publish(seed: string, records: ObjectRecord[]): void {
    if (records.length === 0) return
    const translated = records.map((record) =>
      record.type === 'place'
        ? { ...record, version: { ...record.version, value: this.placeInCopy(record.version.value, seed) } }
        : record,
    )
    this.replica.author.publish(ROOT_STORE, translated)
  }

  /** The copy has made no move between stores, so its places name no migration. */
  private placeInCopy(place: Place, seed: string): Place {
    const inCopy = ({ parent, name }: Position): Position => ({ parent: copyRef(parent, seed).id, name })
    return { ...place, ...inCopy(place), from: place.from && inCopy(place.from), journey: undefined }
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
