import type { Job, Timers } from '../../base/jobs.js'
import { scan } from '../../db/database.js'
import { keyOf, refOf } from '../../log/keys.js'
import type { Uses } from '../../tree/replica.js'
import type { GarbageCollection } from '../selective/garbage-collection.js'
import type { Expiry } from './expiry.js'

const AFTER_CHANGE_MS = 60_000
const TICK_MS = 3600_000
const SOONEST_MS = 2000
const LATEST_MS = 6 * 3600_000
/** A pass takes at most this fraction of the time. */
const MAX_TIME_FRACTION = 1 / 50
const STEP = 64

/** Goes over the objects that have a past, now and then and in bounded steps, and has each pruned. */
export class Pruner {
  private readonly timers: Timers
  private nextPassMs = 0
  private readonly job: Job

  constructor(
    private readonly replica: Uses<'objects' | 'history' | 'gaps'>,
    private readonly expiry: Expiry,
    private readonly garbage: Pick<GarbageCollection, 'noteFreed'>,
  ) {
    this.timers = replica.jobs.timers()
    this.job = replica.jobs.add('prune history', () => this.pass())
    replica.history.skipped.on((latest) => expiry.noteSnapshot(latest))
    replica.history.aged.on(() => this.schedule('changed', AFTER_CHANGE_MS))
    this.schedule('changed', AFTER_CHANGE_MS)
    this.readClockHourly()
  }

  prune(): Promise<void> {
    return this.job.drain()
  }

  /** The device's own count of time credits a jump as a day at most. Reading it often keeps several suspends apart. */
  private readClockHourly(): void {
    this.replica.ownTime.now()
    this.timers.once('tick', TICK_MS, () => this.readClockHourly())
  }

  private schedule(name: string, ms: number): void {
    if (this.timers.has(name)) return
    const delay = Math.max(
      SOONEST_MS,
      Math.min(ms, this.expiry.keepMs / 4),
      this.nextPassMs / MAX_TIME_FRACTION,
    )
    this.timers.once(name, delay, () => this.job.wake())
  }

  private async pass(): Promise<void> {
    const { history, gaps, objects, database, env, jobs } = this.replica
    const started = env.clock.elapsed()
    let [bytes, steps, left] = [0, 0, 0]
    if (gaps.any) database.transact(() => this.expiry.pruneGaps())
    for (const [key] of scan(history.ageing)) {
      if (++steps % STEP === 0) await jobs.pause()
      if (jobs.stopped) return
      database.transact(() => {
        const row = objects.get(refOf(key))
        const { freed, finished } = row ? this.expiry.pruneObject(row) : { freed: 0, finished: true }
        if (row && !finished && keyOf(row) !== key) history.ageing.put(keyOf(row), true)
        if (finished || (row && keyOf(row) !== key)) history.ageing.delete(key)
        bytes += freed
        if (!finished) left++
      })
    }
    history.pruned.emit()
    // The next pass visits only the objects that are left, so its length is estimated from their number.
    this.nextPassMs = ((env.clock.elapsed() - started) * left) / Math.max(1, steps)
    this.timers.cancel('ageing')
    if (gaps.any || history.ageing.range({ limit: 1 }).length > 0) this.schedule('ageing', LATEST_MS)
    this.garbage.noteFreed(bytes)
  }
}
