import { mayContain, uniteFilters } from '../../model/bloom.js'
import type { DeviceId, ObjectId } from '../../model/ids.js'

/** C_d: objects for which one device has content. */
export interface CollectorSet {
  readonly device: DeviceId
  readonly filter: Buffer
  readonly count: number
}

interface Linked {
  set: CollectorSet
  /** The queue position at which it has been round once, and can go. */
  readonly lap: number
  readonly sequence: number
}

/** Beyond this the oldest sets go. The exact fallback finds whatever they would have. */
const MAX_SETS = 512
const BYTES_PER_OBJECT = 2

/** The paper's CS, with the head of the object queue that each set is linked to. */
export class CollectorSets {
  /** The sequence number of the object last taken from the queue. */
  head = 0
  private lap = 0
  private linked: Linked[] = []
  /** Sets of devices that are away, restored when they return. */
  private parked: CollectorSet[] = []

  get isEmpty(): boolean {
    return this.linked.length === 0
  }

  /** Links a set to the tail. One from the same device at the same place takes it in, if that filter has room. */
  add(set: CollectorSet): void {
    if (this.isEmpty) this.head = 0
    const [lap, sequence] = [this.lap + 1, this.head]
    this.linked = this.linked.filter((other) => other.set !== set)
    const twin = this.linked.findLast(
      (other) =>
        other.lap === lap &&
        other.sequence === sequence &&
        other.set.device === set.device &&
        other.set.filter.length === set.filter.length &&
        (other.set.count + set.count) * BYTES_PER_OBJECT <= set.filter.length,
    )
    if (twin)
      twin.set = {
        ...set,
        filter: uniteFilters(twin.set.filter, set.filter),
        count: twin.set.count + set.count,
      }
    else this.linked = [...this.linked.slice(1 - MAX_SETS), { set, lap, sequence }]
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

  park(device: DeviceId, used: readonly CollectorSet[] = []): void {
    const sets = [
      ...this.parked,
      ...used,
      ...this.linked.map(({ set }) => set).filter((set) => set.device === device),
    ]
    this.linked = this.linked.filter(({ set }) => set.device !== device)
    this.parked = [...new Set(sets)].slice(-MAX_SETS)
  }

  restore(device: DeviceId): void {
    for (const set of this.parked) if (set.device === device) this.add(set)
    this.parked = this.parked.filter((set) => set.device !== device)
  }
}
