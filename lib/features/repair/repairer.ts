import { count } from '../../base/count.js'
import type { Job, Jobs } from '../../base/jobs.js'
import { pacer, type Pace } from '../../base/pace.js'
import { scan, type Table } from '../../db/database.js'
import { keyOf, refOf, type Ref } from '../../log/keys.js'
import { bodyKey } from '../../model/branches.js'
import type { Hash } from '../../model/ids.js'
import type { Body } from '../../model/object.js'
import { firstAbsent } from '../../sync/transfer/download.js'
import { describe } from '../../tree/entries.js'
import type { Uses } from '../../tree/replica.js'
import { isHeld, lackingBranches, type Row } from '../../tree/rows.js'
import { badChunksIn, currentBodies } from './inspection.js'

/** Damage comes in bursts, and one pass covers a burst. */
const GATHER_MS = 200
const RETRY_MS = 30_000

/**
 * When a read finds a chunk damaged, this walks the tree for the files that use it, and queues them for the Collector
 * to fetch again. That changes only what this device holds, so other devices see no new version.
 */
export class Repairer {
  /** Has an entry while a walk is due, so that one which a restart cuts short is made again. */
  private readonly due: Table<true>
  private readonly damaged: Table<true>
  private readonly job: Job
  private readonly lostChunkFinder: Job
  private readonly pace: Pace

  constructor(
    private readonly replica: Uses<'objects' | 'feed' | 'localContent' | 'entries'>,
    jobs: Jobs,
  ) {
    this.due = replica.database.table('mending due')
    this.damaged = replica.database.table('damaged files')
    this.job = jobs.add('mend damaged files yet', () => this.pass(), { retryMs: RETRY_MS })
    this.lostChunkFinder = jobs.add('look for lost content', () => replica.contents.findLost(), {
      retryMs: RETRY_MS,
    })
    this.pace = pacer(replica.env.clock, jobs.signal)
    replica.contents.chunks.onDamage(() => this.schedule())
    replica.feed.on((before, after) => {
      const isWholeAgain =
        before && lackingBranches(before).length > 0 && (!after || lackingBranches(after).length === 0)
      if (isWholeAgain && this.damaged.get(keyOf(before)))
        replica.database.transact(() => this.damaged.delete(keyOf(before)))
    })
  }

  /** Resumes unfinished repairs, and looks for content that went missing while no daemon ran. */
  start(): void {
    if (this.due.get('') || this.damagedFiles().length > 0) this.schedule()
    this.lostChunkFinder.wake()
  }

  schedule(): void {
    if (this.job.due) return
    this.job.wake(GATHER_MS)
    try {
      if (!this.due.get('')) this.replica.database.transact(() => this.due.put('', true))
    } catch (error) {
      this.replica.env.log.warn('cannot note that there is damage to mend', error)
    }
  }

  /** Call when a file has a new version. It may share a damaged chunk with the last one, or have rewritten that chunk. */
  written(row: Row): void {
    if (this.damaged.get(keyOf(row)) || this.due.get('')) this.schedule()
  }

  runNow(): Promise<void> {
    return this.job.drain()
  }

  /** Whether all of a version's content ought to be here: it is held, or was until it was found damaged. */
  expectsWhole(row: Row, body: Body): boolean {
    return (
      isHeld(row, body) ||
      (this.replica.localContent.isCopy(row, body) && this.damaged.get(keyOf(row)) !== undefined)
    )
  }

  damagedFiles(): Row[] {
    const rows = [...scan(this.damaged)].flatMap(([key]) => this.replica.objects.get(refOf(key)) ?? [])
    return rows.filter((row) => lackingBranches(row).length > 0)
  }

  problems(): string[] {
    const [first, ...rest] = this.damagedFiles()
    if (!first) return []
    const others = rest.length > 0 ? ` and ${count(rest.length, 'other file')}` : ''
    return [
      `The disk has damaged "${describe(this.replica, first)}"${others}. ` +
        'Connect a device that has a copy, and see: bbfs fsck',
    ]
  }

  private async pass(): Promise<void> {
    const { contents, database, localContent, objects } = this.replica
    for (const row of objects.all()) {
      for (const body of currentBodies(row)) {
        if (!localContent.isCopy(row, body)) continue
        const bad = await badChunksIn(contents, body.content, isHeld(row, body), this.pace)
        if (bad.length > 0) database.transact(() => this.requeue(row, bodyKey(body)))
      }
      if (lackingBranches(row).length > 0 && this.damaged.get(keyOf(row))) await this.holdIfWhole(row)
      await this.pace()
    }
    if (!this.job.due && this.due.get('')) database.transact(() => this.due.delete(''))
  }

  /**
   * A user may repair a file by writing the same bytes again. That restores its chunks but makes no new version, so
   * the file has to be noted as held here.
   */
  private async holdIfWhole(row: Row): Promise<void> {
    const { contents, database, localContent, objects } = this.replica
    const isHere = (hash: Hash): boolean => contents.chunks.isIn(hash, row.store)
    for (const { key, version } of lackingBranches(row)) {
      if (await firstAbsent(this.replica, version.value.content, isHere)) continue
      if (objects.get(row) && localContent.isCopy(row, version.value))
        database.transact(() => localContent.hold(row, key))
    }
  }

  private requeue(ref: Ref, key: string): void {
    const { objects, localContent } = this.replica
    const row = objects.get(ref)
    if (!row) return
    this.damaged.put(keyOf(row), true)
    localContent.loseToDamage(row, key)
  }
}
