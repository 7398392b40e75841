import { bodyKey, branchesOf } from '../model/branches.js'
import type { Name } from '../model/ids.js'
import { nextCount } from '../model/limits.js'
import { PARTS, type Journey, type Position } from '../model/object.js'
import { emigrantPlace, winningPlace } from '../model/places.js'
import { aliasRecords, recordsOf } from '../model/records.js'
import { dotsOf } from '../model/register.js'
import { covers } from '../model/version-vector.js'
import type { Author } from './author.js'
import type { Context } from './context.js'
import { placeOf } from './editor.js'
import type { Gaps } from './gaps.js'
import type { Grants } from './grants.js'
import type { History } from './history.js'
import { isCopy } from './holdings.js'
import type { Objects } from './objects.js'
import type { Row } from './rows.js'
import type { Store, Stores } from './stores.js'

const CARRIED = PARTS.filter((part) => part !== 'place')
const RECORDS_PER_GROUP = 256

/**
 * The two halves of a move between stores. The object keeps its id and its versions. Those ride in this
 * device's new commits in the target, so they lie above every knowledge vector there: the immigrant versions.
 */
export class Migrator {
  constructor(
    private readonly context: Context,
    private readonly stores: Stores,
    private readonly objects: Objects,
    private readonly history: History,
    private readonly gaps: Gaps,
    private readonly author: Author,
    private readonly grants: Grants,
  ) {}

  /** Greater than any that the object has made, so a move there and back cannot be undone by the first move. */
  nextJourney(row: Row, to: Row): Journey {
    const there = this.objects.get({ store: to.store, id: row.id })
    const counts = [row, there].map((it) => (it && winningPlace(it.state)?.value.journey?.count) ?? 0)
    return { count: nextCount(Math.max(...counts)), store: (this.stores.get(to.store) as Store).id }
  }

  /** Enters the object in the folder's store, with its inode. `row` is the object as it was in the source. */
  immigrate(row: Row, folder: Row, name: Name, journey: Journey): Row {
    const { objects } = this
    const ref = { store: folder.store, id: row.id }
    const before = objects.get(ref)
    if (before && before.inode !== row.inode) objects.forgetInode(before.inode)
    objects.put({ ...(before ?? objects.blank(ref, row.inode)), inode: row.inode, ctime: row.ctime })
    const arrived = this.carryVersions(row, objects.reload(ref))
    const place = { parent: folder.id, name, moves: 0, born: false, journey }
    const { shown, presence, touched } = row
    const partial = [...(arrived.partial ?? []), ...copiesOf(row)]
    return this.author.write({ ...arrived, shown, presence, touched, partial }, { place })
  }

  /** Joins all but its place into the same object in another store. */
  carryVersions(row: Row, target: Row): Row {
    const { objects, author, history } = this
    const known = new Set([...history.records(target)].map(({ version }) => version.dot))
    const aliases = aliasRecords(row.id, row.aliases)
    const current = recordsOf(row.id, row.state, CARRIED)
    for (const record of current) if ('version' in record) known.add(record.version.dot)
    const past = [...history.records(row, 'body')].filter(({ version }) => !known.has(version.dot))
    for (const { value } of history.bodies(row)) {
      this.context.contents.protect(value.content)
      this.grants.add(target, value.content, isCopy(row, value) ? undefined : row.store)
    }
    objects.put({ ...target, partial: [...(target.partial ?? []), ...copiesOf(row)] })
    author.publish(target.store, [...aliases, ...current])
    while (past.length > 0) author.publish(target.store, past.splice(0, RECORDS_PER_GROUP))
    if (this.gaps.hideVersionsOf(row)) this.gaps.noteMove(row, target.store)
    return objects.reload(target)
  }

  /** Old versions that were listed only after this device had moved the file follow it, wherever it took it. */
  carryLateVersions(row: Row, reached = new Set([row.store])): void {
    const { objects, history } = this
    for (const store of this.gaps.movesOf(row)) {
      const target = objects.get({ store, id: row.id })
      if (!target || reached.has(store) || !this.stores.mayWrite(store)) continue
      const known = new Set(dotsOf(history.bodies(target)))
      const past = [...history.records(row, 'body')].filter(
        ({ version: { dot } }) => !known.has(dot) && covers(target.state.body?.replaced ?? [], dot),
      )
      for (const record of past)
        if (record.type === 'body') this.grants.add(target, record.version.value.content, row.store)
      while (past.length > 0) this.author.publish(store, past.splice(0, RECORDS_PER_GROUP))
      this.carryLateVersions(objects.reload(target), reached.add(store))
    }
  }

  /** Content that reaches the source later is not among `seen`, so it shows there until it is carried over. */
  emigrate(row: Row, journey: Journey): void {
    const from = this.objects.positionOf(row) as Position
    const place = emigrantPlace(placeOf(row), from, dotsOf(row.state.body?.heads), journey)
    this.author.write({ ...row, presence: undefined }, { place })
  }
}

function copiesOf(row: Row): string[] {
  const bodies = [
    ...branchesOf(row.state).map(({ version }) => version.value),
    ...(row.shown ? [row.shown.body] : []),
  ]
  return bodies.filter((body) => isCopy(row, body)).map(bodyKey)
}
