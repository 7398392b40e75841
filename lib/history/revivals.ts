import { deviceOf } from '../model/cards.js'
import { countMissing, type KnowledgeVector } from '../model/commit.js'
import type { Position } from '../model/object.js'
import { destinationOf, isTrashed, trashedPlace } from '../model/places.js'
import { dotsOf } from '../model/register.js'
import { joinVectors, type Dot } from '../model/version-vector.js'
import { placeOf } from '../replica/editor.js'
import { isHeld } from '../replica/holdings.js'
import type { Replica } from '../replica/replica.js'
import { keyOf, refOf, type Row } from '../replica/rows.js'
import type { Store } from '../replica/stores.js'
import type { Table } from '../storage/database.js'
import type { Sync } from '../sync/sync.js'

interface Revival {
  /** The versions that had expired here. */
  readonly dots: readonly Dot[]
  /** What a report must know of, for its word on the file to count. */
  readonly knowledge: KnowledgeVector
}

const STEP = 64

/**
 * A device that was long away can bring back a file that has expired from the trash, with branches whose content
 * is gone from here. After an edit those end at once. After a move they are wanted, so they end only when every
 * other device has said that it lacks them too.
 */
export class Revivals {
  private readonly table: Table<Revival>
  private cursor: string | undefined

  constructor(
    private readonly replica: Replica,
    private readonly sync: Sync,
  ) {
    const { database, history, log, stores } = replica
    this.table = database.table('revivals')
    const worker = replica.worker('end branches that have expired', () => this.step())
    history.revived.on((row) => {
      const seen = new Set(row.state.place?.heads.flatMap(({ value }) => value.seen ?? []))
      const dots = dotsOf(row.state.body?.heads).filter((dot) => seen.has(dot))
      const store = stores.get(row.store)
      if (!store || store.clearing || dots.length === 0 || destinationOf(placeOf(row), store.id)) return
      this.table.put(keyOf(row), { dots, knowledge: log.knowledge(store) })
      worker.wake()
    })
    for (const signal of [sync.exchange.advanced, sync.reports.arrived]) {
      signal.on(() => {
        if (this.table.range({ limit: 1 }).length > 0) worker.wake()
      })
    }
  }

  private step(): boolean {
    const entries = this.table.range({ after: this.cursor, limit: STEP })
    for (const [key, revival] of entries) {
      const row = this.replica.objects.get(refOf(key))
      if (!row?.slot || this.settle(row, revival)) this.table.delete(key)
    }
    this.cursor = entries.length === STEP ? entries.at(-1)?.[0] : undefined
    return this.cursor !== undefined
  }

  /** Returns whether nothing is left to wait for. */
  private settle(row: Row, revival: Revival): boolean {
    const { stores, author, editor } = this.replica
    const heads = row.state.body?.heads ?? []
    const edited = isTrashed(placeOf(row))
    const gone = dotsOf(
      heads.filter(({ dot, value }) => revival.dots.includes(dot) && (edited || !isHeld(row, value))),
    )
    // What went to another store was not deleted. Its branches live on there.
    const moved = destinationOf(placeOf(row), (stores.get(row.store) as Store).id)
    if (gone.length === 0 || moved || !stores.mayWrite(row.store)) return true
    if (!edited && !this.allLack(row, revival)) return false
    if (gone.length < heads.length) {
      const vector = joinVectors(gone, [])
      author.publish(row.store, [{ type: 'replaced', object: row.id, part: 'body', vector }])
    } else {
      const leaving = editor.prepareToLeave(row)
      author.write(leaving, { place: trashedPlace(placeOf(leaving), row.slot as Position, gone) })
    }
    return true
  }

  private allLack(row: Row, { knowledge }: Revival): boolean {
    const { stores } = this.replica
    const store = stores.get(row.store) as Store
    const others = this.sync.peers.known().filter((card) => stores.roleOf(store, card))
    const lacks = others.map((card) => {
      const report = this.sync.reports.of(store, deviceOf(card))
      return report && countMissing(knowledge, report.knowledge) === 0 && report.missing.includes(row.id)
    })
    return !!row.queued && lacks.length > 0 && lacks.every(Boolean)
  }
}
