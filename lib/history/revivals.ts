import { branchesOf } from '../model/branches.js'
import { deviceOf } from '../model/cards.js'
import { countMissing, type KnowledgeVector } from '../model/commit.js'
import type { Body, Position } from '../model/object.js'
import { destinationOf, isTrashed, trashedPlace } from '../model/places.js'
import { dotsOf, type Version } from '../model/register.js'
import { joinVectors, type Dot } from '../model/version-vector.js'
import { placeOf } from '../replica/editor.js'
import { isHeld } from '../replica/holdings.js'
import type { Replica } from '../replica/replica.js'
import { keyOf, refOf, type Row } from '../replica/rows.js'
import type { Store } from '../replica/stores.js'
import { Watchlist } from '../replica/watchlist.js'
import type { Sync } from '../sync/sync.js'

interface Revival {
  /** The versions that had expired here. */
  readonly dots: readonly Dot[]
  /** What a report must know of, for its word on the file to count. */
  readonly knowledge: KnowledgeVector
  /** How this device came to be without them: from the trash by age, or by expelling, or from history. */
  readonly cause: 'expired' | 'expelled' | 'replaced'
}

/** Long enough, as a rule, for a change of presence to reach the queue. */
const REVIEW_MS = 500

/**
 * A device that was long away can bring back a file that has expired from the trash, with branches whose content
 * is gone from here. After an edit those end at once. After a move they are wanted, so they end only when every
 * other device has said that it lacks them too. The same goes for a copy that it made, unfetched, of a version
 * that was written here and has expired since.
 */
export class Revivals {
  private readonly list: Watchlist<Revival>

  constructor(
    private readonly replica: Replica,
    private readonly sync: Sync,
  ) {
    const { objects, history, holdings, contents, identity, log, stores } = replica
    this.list = new Watchlist(replica, {
      table: 'revivals',
      purpose: 'end branches that have expired',
      settle: (revival, key) => {
        const row = objects.get(refOf(key))
        return !row?.slot || this.settle(row, revival)
      },
    })
    history.revived.on((row, expired) => {
      const seen = new Set(row.state.place?.heads.flatMap(({ value }) => value.seen ?? []))
      const store = stores.get(row.store)
      const moved = store ? movedFrom(row, store) : []
      // Expelling drops the trash too.
      const dropped = ({ device }: Version<Body>): boolean => device === identity.device && !holdings.keepsAll
      const dots = dotsOf(row.state.body?.heads.filter((head) => expired || dropped(head))).filter(
        (dot) => seen.has(dot) && !moved.includes(dot),
      )
      if (!store || store.clearing || dots.length === 0) return
      this.list.entries.put(keyOf(row), {
        dots,
        knowledge: log.knowledge(store),
        cause: expired ? 'expired' : 'expelled',
      })
      this.list.review()
    })
    holdings.returned.on((ref, content, dot) => {
      const store = stores.get(ref.store)
      if (!store || contents.chunks.storesOf(content.hash) || this.list.entries.get(keyOf(ref))) return
      this.list.entries.put(keyOf(ref), { dots: [dot], knowledge: log.knowledge(store), cause: 'replaced' })
    })
    for (const signal of [sync.exchange.advanced, sync.reports.arrived, holdings.chose, sync.peers.met]) {
      signal.on(() => this.list.review(REVIEW_MS))
    }
  }

  /** Returns whether nothing is left to wait for. */
  private settle(row: Row, revival: Revival): boolean {
    const { stores, author, editor } = this.replica
    const heads = row.state.body?.heads ?? []
    const store = stores.get(row.store) as Store
    const edited =
      revival.cause === 'expired' && isTrashed(placeOf(row)) && !destinationOf(placeOf(row), store.id)
    const expired = revival.dots.filter((dot) => !movedFrom(row, store).includes(dot))
    const gone = dotsOf(
      heads.filter(({ dot, value }) => expired.includes(dot) && (edited || !isHeld(row, value))),
    )
    if (gone.length === 0 || !stores.mayWrite(row.store)) return true
    // An evicted file has no chunks here either, and is no case for this.
    if (revival.cause === 'replaced' && !row.queued) return true
    if (!edited && !this.allLack(row, revival)) return false
    if (gone.length < heads.length || destinationOf(placeOf(row), store.id)) {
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
    if (!row.queued || lacks.length === 0 || !lacks.every(Boolean)) return false
    if (branchesOf(row.state).length === 1) return true
    // A report does not say which branch is missing, so each device must have been asked for these.
    const { collector, peers } = this.sync
    if (collector.busy) this.list.review(REVIEW_MS)
    return !collector.busy && others.every((card) => peers.get(deviceOf(card)))
  }
}

/** The versions that went to another store. They were not deleted, and live on there. */
function movedFrom({ state }: Row, store: Store): Dot[] {
  return (state.place?.heads ?? []).flatMap(
    ({ value }) => (destinationOf(value, store.id) && value.seen) || [],
  )
}
