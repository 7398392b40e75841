import type { Job } from '../../base/jobs.js'
import type { Vfs } from '../../files/vfs.js'
import { isClearing } from '../../log/stores.js'
import type { Content } from '../../model/content.js'
import { ROOT } from '../../model/ids.js'
import type { Body } from '../../model/object.js'
import { dotsOf, type Version } from '../../model/register.js'
import { covers } from '../../model/version-vector.js'
import type { KeptEntry } from '../../tree/kept.js'
import type { Uses } from '../../tree/replica.js'
import type { Row } from '../../tree/rows.js'
import type { OnDemandCache } from './on-demand-cache.js'
import { currentContentOf } from './receipts.js'

type Parts = Uses<'objects' | 'feed' | 'stores' | 'history' | 'unlisted' | 'localContent'>

const STEP = 512
const CHECK_MS = 60_000
/** A collection reads every object, so it waits until it may free this fraction of the disk in use. */
const WORTHWHILE_FRACTION = 1 / 20
const LEAST_BYTES = 256 * 1024
/**
 * When a local-only file is overwritten, nothing calls `noteFreed` with its old size. So a collection also starts when
 * disk use has grown by this much, or by half if that is more.
 */
const LEAST_GROWTH_BYTES = 256 * 1024 * 1024

/** Says what content is still needed, and collects the rest once there may be enough of it. */
export class GarbageCollection {
  private readonly job: Job
  private diskBytesAfterLastRun: number
  private freedBytes = 0

  constructor(
    private readonly replica: Parts,
    private readonly vfs: Pick<Vfs, 'files' | 'publisher'>,
    private readonly cache: Pick<OnDemandCache, 'roots'>,
  ) {
    this.job = replica.jobs.add('free disk space', () => this.collect())
    const timers = replica.jobs.timers()
    this.diskBytesAfterLastRun = replica.contents.usage().diskBytes
    const checkLater = (): void => timers.once('check', CHECK_MS, () => this.noteFreed(0))
    vfs.publisher.finished.on(checkLater)
    replica.feed.on((before, after) => {
      if (!before?.local || after) return
      this.freedBytes += before.shown?.body.content.size ?? 0
      checkLater()
    })
  }

  async collect(): Promise<void> {
    const { contents } = this.replica
    this.freedBytes = 0
    await contents.collectGarbage(() => this.roots())
    await this.releaseCollected()
    this.diskBytesAfterLastRun = contents.usage().diskBytes
  }

  collectSoon(): void {
    this.job.wake()
  }

  /** Call with the size of content that something has stopped needing. */
  noteFreed(bytes: number): void {
    const { diskBytes, reclaimableBytes } = this.replica.contents.usage()
    this.freedBytes += bytes
    const worthwhile =
      this.freedBytes + reclaimableBytes >= Math.max(LEAST_BYTES, diskBytes * WORTHWHILE_FRACTION)
    if (worthwhile || diskBytes - this.diskBytesAfterLastRun > Math.max(LEAST_GROWTH_BYTES, diskBytes / 2))
      this.collectSoon()
  }

  /** The content that an object keeps on this device. */
  private neededBy(row: Row): Content[] {
    const { localContent, history, objects } = this.replica
    const heads = row.state.body?.heads ?? []
    const current = [...(row.shown ? [row.shown.body] : []), ...heads.map(({ value }) => value)]
    // A forgotten file that is restored elsewhere has only its history here, until its body has been signed again.
    if ((current.length === 0 && !history.hasPast(row)) || history.isExpired(row)) return []
    const presence = row.local ? 'pinned' : localContent.presenceOf(row)
    // Old versions are kept wherever the current one is, since they mostly have the same chunks.
    const withHistory =
      presence === 'pinned' ||
      (presence === 'on-demand' && !!row.slot && current.some((body) => localContent.isCopy(row, body)))
    let past: Version<Body>[] = []
    // If every store is kept in full, the row that a migration left in another store keeps its own old versions.
    if (withHistory && objects.hasChoices) past = history.acrossStores(row).map(({ version }) => version)
    else if (withHistory || !row.slot || history.hasPast(row)) past = history.bodies(row)
    const bodies = [...current, ...past.map(({ value }) => value)]
    return bodies.flatMap((body) => (withHistory || localContent.isCopy(row, body) ? body.content : []))
  }

  /**
   * Whether a kept entry's version has yet to arrive in its store, because the file is on its way from another store or
   * the store is being fetched. No row refers to the content meanwhile, but it must not be collected.
   */
  private isAwaited(entry: KeptEntry): boolean {
    const { objects, unlisted, stores } = this.replica
    if (entry.id === ROOT) return false
    const row = objects.get(entry)
    const body = row?.state.body
    if (!body || isClearing(stores.get(entry.store))) return true
    if (!entry.dot || dotsOf(body.heads).includes(entry.dot)) return false
    return !covers(body.replaced, entry.dot) || unlisted.hidesVersionsOf(row)
  }

  /** Kept content is collected once its last version has left history. Its entry goes then too. */
  private async releaseCollected(): Promise<void> {
    const { contents, database, localContent, objects, jobs } = this.replica
    let steps = 0
    for (const entry of localContent.kept.entries()) {
      const { store, content } = entry
      if (contents.chunks.sizeOf(content.hash) === undefined) {
        const row = objects.get(entry)
        const isCurrent = row && currentContentOf(row).some((copy) => copy.content.hash === content.hash)
        if (!isCurrent) database.transact(() => localContent.kept.release(store, content))
      }
      if (++steps % STEP === 0) await jobs.pause()
    }
  }

  /** Yields all content that must stay. It also yields undefined now and then, so that the caller can pause. */
  private *roots(): Generator<Content | undefined> {
    yield* this.vfs.files.contents()
    yield* this.replica.history.kept()
    yield* this.cache.roots()
    // Kept entries are read before the objects, so a version that arrives during the walk is found by one or the other.
    for (const entry of this.replica.localContent.kept.entries())
      yield this.isAwaited(entry) ? entry.content : undefined
    for (const row of this.replica.objects.all()) {
      yield undefined
      yield* this.neededBy(row)
    }
  }
}
