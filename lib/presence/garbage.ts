import type { Content } from '../model/content.js'
import type { Body } from '../model/object.js'
import type { Version } from '../model/register.js'
import { isCopy } from '../replica/holdings.js'
import type { Replica } from '../replica/replica.js'
import type { Row } from '../replica/rows.js'
import { Timers } from '../replica/timers.js'
import type { Vfs } from '../vfs/vfs.js'
import type { Cache } from './cache.js'
import type { Keepsakes } from './keepsakes.js'

const CHECK_MS = 60_000
/** A collection reads every object, so it waits until it may free this share of the disk in use. */
const WORTHWHILE_SHARE = 1 / 20
const LEAST_BYTES = 256 * 1024
/** Local-only files leave no trace when overwritten, so growth alone is a reason to look. */
const LEAST_GROWTH_BYTES = 256 * 1024 * 1024

/** Says what content is still needed, and collects the rest once there may be enough of it. */
export class Garbage {
  private readonly timers: Timers
  private diskBytesAfter: number
  private freedBytes = 0

  constructor(
    private readonly replica: Replica,
    private readonly vfs: Vfs,
    private readonly cache: Cache,
    private readonly keepsakes: Keepsakes,
  ) {
    this.timers = new Timers(replica.env.clock)
    this.diskBytesAfter = replica.contents.usage().diskBytes
    vfs.files.room = cache
    cache.collect = () => this.collect()
    const checkLater = (): void => this.timers.once('check', CHECK_MS, () => this.noteFreed(0))
    vfs.publisher.finished.on(checkLater)
    replica.objects.rowChanged.on((before, after) => {
      if (!before?.local || after) return
      this.freedBytes += before.shown?.body.content.size ?? 0
      checkLater()
    })
  }

  async collect(): Promise<void> {
    const { contents } = this.replica
    this.freedBytes = 0
    await contents.collectGarbage(() => this.roots())
    this.diskBytesAfter = contents.usage().diskBytes
  }

  collectSoon(): void {
    this.timers.once('collect', 0, () => {
      this.collect().catch((error: unknown) => this.replica.env.log.warn('cannot free disk space', error))
    })
  }

  /** Call with the size of content that something has stopped needing. */
  noteFreed(bytes: number): void {
    const { diskBytes, reclaimableBytes } = this.replica.contents.usage()
    this.freedBytes += bytes
    const worthwhile =
      this.freedBytes + reclaimableBytes >= Math.max(LEAST_BYTES, diskBytes * WORTHWHILE_SHARE)
    if (worthwhile || diskBytes - this.diskBytesAfter > Math.max(LEAST_GROWTH_BYTES, diskBytes / 2))
      this.collectSoon()
  }

  stop(): void {
    this.timers.stop()
  }

  /** The content that an object keeps on this device. */
  neededBy(row: Row): Content[] {
    const { holdings, history } = this.replica
    const heads = row.state.body?.heads ?? []
    const current = [...(row.shown ? [row.shown.body] : []), ...heads.map(({ value }) => value)]
    if (current.length === 0 || history.isExpired(row)) return []
    const presence = row.local ? 'pinned' : holdings.presenceOf(row)
    const copies = current.filter((body) => isCopy(row, body))
    if (presence === 'expelled') return copies.map(({ content }) => content)
    // The row that a move left in another store keeps its own versions, unless that store is not kept in full.
    const past = (): Version<Body>[] =>
      holdings.keepsAll ? history.bodies(row) : history.acrossStores(row).map(({ version }) => version)
    // Old versions go with the current one, whose chunks they mostly share.
    const bodies =
      presence === 'pinned' || copies.length > 0
        ? [...current, ...past().map(({ value }) => value)]
        : this.cache.own.replaced(row).map(({ value }) => value)
    return bodies.map(({ content }) => content)
  }

  private *roots(): Generator<Content | undefined> {
    yield* this.vfs.files.contents()
    yield* this.vfs.files.fallbacks()
    yield* this.replica.history.kept()
    yield* this.cache.roots()
    yield* this.keepsakes.roots()
    for (const row of this.replica.objects.all()) {
      yield undefined
      yield* this.neededBy(row)
    }
  }
}
