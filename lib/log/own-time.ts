import type { Clock } from '../base/environment.js'
import type { Database, Table } from '../db/database.js'

interface Reading {
  readonly count: number
  readonly wall: number
  /** How far the wall clock has been set back, at most a day each time, and has not jumped forward since. */
  readonly setBack: number
}

const DAY_MS = 86_400_000
const SAVE_EVERY_MS = 60_000
/** A time that is at most this far ahead is not counted as in the future. */
const LEEWAY_MS = 60_000

/**
 * The device's own count of time, in milliseconds from its first start. Everything that expires goes by it, so
 * that a wrong wall clock destroys nothing. It never runs backwards, and means nothing to other devices.
 *
 * Time that the process runs counts in full. Any other advance of the wall clock may be a shutdown, a suspend or a
 * mistake, and counts as a day at most. A jump back cancels as much of the next jump forward, so a clock that starts
 * in 1970 at every boot and is then corrected gains nothing.
 */
export class OwnTime {
  private readonly table: Table<Reading>
  private last: Reading
  private lastElapsed: number

  constructor(
    database: Database,
    private readonly clock: Clock,
  ) {
    this.table = database.table('own time')
    this.last = this.table.get('') ?? { count: 0, wall: clock.now(), setBack: 0 }
    this.lastElapsed = clock.elapsed()
  }

  get isSaved(): boolean {
    return !!this.table.get('')
  }

  now(): number {
    const [wall, elapsed] = [this.clock.now(), this.clock.elapsed()]
    const ran = elapsed - this.lastElapsed
    const jump = Math.max(-DAY_MS, Math.min(DAY_MS, wall - this.last.wall - ran))
    const credit = jump - this.last.setBack
    this.last = { count: this.last.count + ran + Math.max(0, credit), wall, setBack: Math.max(0, -credit) }
    this.lastElapsed = elapsed
    return this.last.count
  }

  /**
   * Inside a transaction: returns the count, for the caller to store. It saves the count too, at most once a
   * minute, so that the next run goes on from about here.
   */
  stamp(): number {
    const count = this.now()
    if (count - (this.table.get('')?.count ?? -Infinity) >= SAVE_EVERY_MS) this.table.put('', this.last)
    return count
  }

  /** An estimate of the count at an earlier wall time. If the clock has been set back past it, the count's start. */
  fromWall(time: number): number {
    return this.isFuture(time) ? 0 : this.now() - Math.max(0, this.clock.now() - time)
  }

  /** An estimate of the wall time at a stamp, by the clock as it is set now. */
  toWall(stamp: number): number {
    return this.clock.now() - Math.max(0, this.now() - stamp)
  }

  /**
   * The latest wall time that a change can have been made at, given the time that its author wrote on it and the
   * stamp of its arrival here. An author whose clock was ahead cannot have made it after it arrived.
   */
  madeBy(time: number, arrived: number): number {
    return Math.min(time, this.toWall(arrived) + this.last.setBack, this.clock.now())
  }

  isFuture(time: number): boolean {
    return time > this.clock.now() + LEEWAY_MS
  }

  /**
   * Whether a change may have been made after `moment`. A moment in the future was not read from this device's
   * clock, which may be the one that is wrong, so only the author's time counts then.
   */
  mayFollow(moment: number, time: number, arrived: number): boolean {
    return moment < (this.isFuture(moment) ? time : this.madeBy(time, arrived))
  }
}
