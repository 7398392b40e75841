import { must } from '../base/assert.js'
import { ROOT_STORE } from '../log/stores.js'
import type { Name } from '../model/ids.js'
import { nextCount } from '../model/limits.js'
import { PARTS, type Migration, type Part } from '../model/object.js'
import { emigrantPlace, migrationOf } from '../model/places.js'
import { aliasRecords, recordsOf, type ObjectRecord } from '../model/records.js'
import { dotsOf } from '../model/register.js'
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

  /** Later than any that the object has made, so that a move there and back is not undone by its first half. */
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
    // A file keeps its former inode as well, because a program may still be writing through it.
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
    author.publish(target.store, [...aliasRecords(row.id, row.aliases), ...currentFor(target, row, CARRIED)])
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

  /** Only the user reads their root store. Earlier versions go there, so that they outlast the user's stay in a share. */
  carryHistory(row: Row, target: Row): void {
    const { history, localContent, author } = this.replica
    const known = new Set(history.bodies(target).map(({ dot }) => dot))
    const { kept } = localContent
    const records: ObjectRecord[] = []
    for (const listed of history.acrossStores(row)) {
      const { version } = listed
      if (!isReplacedIn(target, 'body', version.dot)) continue
      this.grant(listed, target)
      if (kept.has(listed.row.store, version.value.content)) kept.add(target, version)
      if (!known.has(version.dot)) records.push({ type: 'body', object: target.id, version })
    }
    while (records.length > 0) author.publish(target.store, records.splice(0, RECORDS_PER_GROUP))
  }

  /** Content that is not here whole may name chunks that its author never had, so only its own store's are granted. */
  private grant({ row, version: { value } }: ListedVersion, target: Row): void {
    this.replica.contents.protect(value.content)
    this.replica.grants.add(target, value.content, isHeld(row, value) ? undefined : row.store)
  }

  /** The place lists the versions that went along. Any other that comes later shows here until it is carried over. */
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

export function isReplacedIn({ state }: Row, part: Part, dot: Dot): boolean {
  return covers(state[part]?.replaced ?? [], dot)
}
