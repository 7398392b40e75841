import { count } from '../../base/count.js'
import { FileError, ProtocolError } from '../../base/errors.js'
import type { Job, Jobs, Timers } from '../../base/jobs.js'
import { pacer, type Pace } from '../../base/pace.js'
import type { ContentStore, Fetch, Wanted } from '../../content/content-store.js'
import { scan, type Database, type Table } from '../../db/database.js'
import type { Integrity } from '../../db/guarded-backend.js'
import { savedEdits, type SavedEdit } from '../../files/edits.js'
import { keyOf, refOf } from '../../log/keys.js'
import { bodyKey } from '../../model/branches.js'
import type { Content } from '../../model/content.js'
import type { Hash } from '../../model/ids.js'
import type { Body } from '../../model/object.js'
import { firstAbsent } from '../../sync/transfer/download.js'
import { describe } from '../../tree/entries.js'
import type { Uses } from '../../tree/replica.js'
import { isHeld, lackingBranches, type Row } from '../../tree/rows.js'

interface Progress {
  /** When the present or next round begins. */
  readonly from: number
  /**
   * The last chunk that this round has read. It is undefined while the round checks the database, which comes first.
   */
  readonly after?: Hash
}

const HOUR_MS = 3600_000
const ROUND_MS = 30 * 24 * HOUR_MS
const STEP_MS = 250
const STEP_CHUNKS = 16
const STEP_SLICES = 16
export const NO_FETCH: Fetch = () => Promise.reject(new FileError('EIO', 'No other device was asked'))
/** How much of a file is read at once. */
export const PIECE_BYTES = 1024 * 1024
/** Damage is often found in bursts. The walk of the tree waits this long, so that one walk covers a whole burst. */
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
        const now = bad.length > 0 && objects.get(row)
        if (!now) continue
        database.transact(() => {
          this.damaged.put(keyOf(now), true)
          localContent.loseToDamage(now, bodyKey(body))
        })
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
}

/** Reads every chunk and record once a month, slowly, so that rot is found while there is still a sound copy. */
export class Scrubber {
  private readonly progress: Table<Progress>
  private readonly timers: Timers
  private databaseSteps: Iterator<void> | undefined

  constructor(
    private readonly replica: Uses,
    private readonly repairer: Repairer,
    private readonly integrity: Integrity,
  ) {
    this.progress = replica.database.table('scrub')
    this.timers = replica.jobs.timers()
    this.stepIn(HOUR_MS / 4)
  }

  private stepIn(ms: number): void {
    this.timers.once('step', ms, () => {
      try {
        this.stepIn(this.step() ? STEP_MS : HOUR_MS)
      } catch (error) {
        this.replica.env.log.warn('cannot check stored content', error)
        this.stepIn(HOUR_MS)
      }
    })
  }

  /** Returns whether the round goes on. */
  private step(): boolean {
    const { contents, database, env } = this.replica
    const now = env.clock.now()
    const { from, after } = this.progress.get('') ?? { from: now }
    // If the next round is further away than `ROUND_MS`, its time was set while the clock was wrong, so it starts now.
    if (from > now && from <= now + ROUND_MS) return false
    if (after === undefined && !this.stepThroughDatabase()) return true
    let left = STEP_CHUNKS
    for (const hash of contents.chunks.hashes(after)) {
      contents.chunks.read(hash)
      if (--left > 0) continue
      database.transact(() => this.progress.put('', { from, after: hash }))
      return true
    }
    database.transact(() => this.progress.put('', { from: now + ROUND_MS }))
    this.repairer.schedule()
    return false
  }

  /** Returns whether the database and its recovery copy have been read to the end. */
  private stepThroughDatabase(): boolean {
    const steps = this.databaseSteps ?? checkDatabase(this.integrity)
    // A generator that has thrown cannot go on. It is put back only after success, so that a failed check starts over.
    this.databaseSteps = undefined
    for (let step = 0; step < STEP_SLICES; step++) if (steps.next().done) return true
    this.databaseSteps = steps
    return false
  }
}

function* checkDatabase(integrity: Integrity): Generator<void> {
  yield* integrity.audit()
  yield* integrity.auditCopy()
  yield* integrity.renewCopy()
}

/** The drafts that are yet to become versions, by their files' inode numbers. */
export function unpublishedDrafts(database: Database): Map<number, SavedEdit> {
  return new Map(
    [...scan(savedEdits(database))].flatMap(([, edit]) =>
      edit.inode === undefined || edit.failed ? [] : [[edit.inode, edit]],
    ),
  )
}

/** The version that a file shows and the latest one of each branch, without repeats. */
export function currentBodies({ slot, shown, state }: Row): Body[] {
  if (!slot) return []
  const bodies = [...(shown ? [shown.body] : []), ...(state.body?.heads ?? []).map(({ value }) => value)]
  return [...new Map(bodies.map((body) => [bodyKey(body), body])).values()]
}

/** The chunks of the content that are damaged or, if it ought to be `whole`, absent. It reads only index chunks. */
export async function badChunksIn(
  contents: ContentStore,
  content: Content,
  whole: boolean,
  pace: Pace,
): Promise<Wanted[]> {
  const { chunks } = contents
  const bad: Wanted[] = []
  try {
    for (const { hash, size, index } of contents.walk(content)) {
      const here = index ? chunks.read(hash) : chunks.storesOf(hash)
      if (!here && (whole || chunks.isDamaged(hash))) bad.push({ hash, size })
      await pace()
    }
  } catch (error) {
    // An index that matches its hash and is malformed was written that way by its author. It is not disk damage.
    if (!(error instanceof ProtocolError)) throw error
  }
  return bad
}
