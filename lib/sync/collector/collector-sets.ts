import { mayContain, uniteFilters } from '../../model/bloom.js'
import type { DeviceId, ObjectId } from '../../model/ids.js'

/** The paper's C_d: a Bloom filter of `count` objects for which one device has content. */
export interface CollectorSet {
  readonly device: DeviceId
  readonly filter: Buffer
  readonly count: number
}

interface Linked {
  set: CollectorSet
  /** When the head reaches this lap and sequence number, every queued object has been tested against the set. */
  readonly lap: number
  readonly sequence: number
}

/**
 * When there are more sets than this, the oldest are dropped. Their objects are still found, by asking peers outright.
 */
const MAX_SETS = 512
const BYTES_PER_OBJECT = 2

/**
 * The paper's CS. A head goes round and round the queue of objects. Each set is linked to the place where the head
 * was when the set arrived, and is dropped when the head comes back there.
 */
export class CollectorSets {
  /** The sequence number of the object last taken from the queue. */
  head = 0
  private lap = 0
  private linked: Linked[] = []
  /** The paper's CS_bkup: the sets of devices that are away, which are restored when they return. */
  private parked: CollectorSet[] = []

  get isEmpty(): boolean {
    return this.linked.length === 0
  }

  /** Links a set for one lap from now. It is merged into a set of the same device and place if that has room. */
  add(set: CollectorSet): void {
    if (this.isEmpty) this.head = 0
    const [lap, sequence] = [this.lap + 1, this.head]
    this.linked = this.linked.filter((other) => other.set !== set)
    const mergeable = this.linked.findLast(
      (other) =>
        other.lap === lap &&
        other.sequence === sequence &&
        other.set.device === set.device &&
        other.set.filter.length === set.filter.length &&
        (other.set.count + set.count) * BYTES_PER_OBJECT <= set.filter.length,
    )
    if (!mergeable) this.linked = [...this.linked.slice(1 - MAX_SETS), { set, lap, sequence }]
    else {
      const { filter, count } = mergeable.set
      mergeable.set = { ...set, filter: uniteFilters(filter, set.filter), count: count + set.count }
    }
  }

  containing(id: ObjectId): CollectorSet[] {
    return this.linked.filter(({ set }) => mayContain(set.filter, id)).map(({ set }) => set)
  }

  /** Moves the head to an object or, with none, back to the start. Sets that have been round are dropped. */
  advance(sequence: number | undefined): void {
    if (sequence === undefined) this.lap++
    this.head = sequence ?? 0
    this.linked = this.linked.filter(
      (it) => it.lap > this.lap || (it.lap === this.lap && it.sequence > this.head),
    )
  }

  /**
   * Puts aside the sets of a device that has gone away, until `restore`. `used` are the sets that began a fetch which
   * then failed. They are put aside too, even if they have finished their lap.
   */
  park(device: DeviceId, used: Iterable<CollectorSet> = []): void {
    const own = [...used, ...this.linked.map(({ set }) => set)].filter((set) => set.device === device)
    this.linked = this.linked.filter(({ set }) => set.device !== device)
    this.parked = [...new Set([...this.parked, ...own])].slice(-MAX_SETS)
  }

  restore(device: DeviceId): void {
    for (const set of this.parked) if (set.device === device) this.add(set)
    this.parked = this.parked.filter((set) => set.device !== device)
  }
}
