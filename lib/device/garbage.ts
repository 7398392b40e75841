import type { Content } from '../model/content.js'
import { isCopy } from '../replica/holdings.js'
import type { Replica } from '../replica/replica.js'
import { Timers } from '../replica/timers.js'
import type { Vfs } from '../vfs/vfs.js'

const CHECK_MS = 60_000
const LEAST_BYTES = 256 * 1024 * 1024

/** Says what content is still needed, and collects the rest once there may be enough of it. */
export class Garbage {
  private readonly timers: Timers
  private diskBytesAfter: number

  constructor(
    private readonly replica: Replica,
    private readonly vfs: Vfs,
  ) {
    this.timers = new Timers(replica.env.clock)
    this.diskBytesAfter = replica.contents.usage().diskBytes
    vfs.publisher.finished.on(() => this.timers.once('check', CHECK_MS, () => this.check()))
  }

  async collect(): Promise<void> {
    const { contents } = this.replica
    await contents.collectGarbage(() => this.roots())
    this.diskBytesAfter = contents.usage().diskBytes
  }

  stop(): void {
    this.timers.stop()
  }

  private check(): void {
    const { diskBytes, reclaimableBytes } = this.replica.contents.usage()
    const suspect = Math.max(reclaimableBytes, (diskBytes - this.diskBytesAfter) / 2)
    if (suspect < Math.max(LEAST_BYTES, diskBytes / 4)) return
    this.collectSoon()
  }

  collectSoon(): void {
    this.timers.once('collect', 0, () => {
      this.collect().catch((error: unknown) => this.replica.env.log.warn('cannot free disk space', error))
    })
  }

  /** Of an expelled file, only what no peer has been seen to keep. Of any other, every version. */
  private *roots(): Generator<Content | undefined> {
    const { objects, holdings, history } = this.replica
    yield* this.vfs.files.contents()
    for (const row of objects.all()) {
      const heads = row.state.body?.heads.map(({ value }) => value) ?? []
      const current = row.shown ? [row.shown.body, ...heads] : heads
      if (current.length === 0) yield undefined
      else if (holdings.presenceOf(row) === 'expelled') {
        for (const body of current) yield isCopy(row, body) ? body.content : undefined
      } else {
        for (const { content } of [...current, ...history.bodies(row).map(({ value }) => value)])
          yield content
      }
    }
  }
}
