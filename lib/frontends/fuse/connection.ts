import { setImmediate as nextTurn } from 'node:timers/promises'
import type { Log } from '../../base/environment.js'
import { FIRST_FLEETING_NODE, type FileSystem, type HandleId } from '../../files/file-system.js'
import type { Channel } from './channel.js'
import { abortConnection } from './detach.js'
import { Dispatcher } from './dispatcher.js'
import { Echoer } from './echo/echoer.js'
import { Invalidator } from './invalidator.js'
import type { MountEntry } from './mount-table.js'
import { allOperations } from './operations/all.js'
import { CACHE_SECONDS } from './protocol.js'

/** A process that keeps calling must not be able to put off the end of a detached mount. */
const DRAIN_LIMIT_MS = 5000

/** Joins a file system to the kernel for the life of one mount. */
export class Connection {
  readonly invalidator: Invalidator
  readonly echoer: Echoer
  private readonly dispatcher: Dispatcher
  private readonly openHandles = new Set<HandleId>()
  ending = false
  private markEnded: () => void = () => undefined
  readonly ended = new Promise<void>((resolve) => (this.markEnded = resolve))

  constructor(
    private readonly fs: FileSystem,
    private readonly channel: Channel,
    private readonly mount: MountEntry,
    private readonly log: Log,
  ) {
    this.invalidator = new Invalidator(channel, log, () => {
      this.echoer.wake()
    })
    this.echoer = new Echoer(fs, mount, this.invalidator, log)
    const ordinary = allOperations({
      fs,
      invalidator: this.invalidator,
      openHandles: this.openHandles,
      entrySeconds: (at) =>
        at.parent >= FIRST_FLEETING_NODE || this.echoer.involves(at) ? 0 : CACHE_SECONDS,
    })
    this.dispatcher = new Dispatcher(fs, channel, (request) => this.echoer.answer(request, ordinary), log)
    fs.onChange((change) => {
      if (this.ending) return
      this.invalidator.apply(change)
      this.echoer.add(change)
    })
    fs.onSurplus((at) => this.invalidator.entry(at))
    channel.listen({
      receive: (request) => this.dispatcher.dispatch(request),
      disconnected: () => void this.end(),
    })
    process.on('exit', this.abortIfInvalidating)
  }

  /** Serves what is waiting, cuts the connection, and releases the files that are still open. */
  end(): Promise<void> {
    if (!this.ending) void this.shutDown().finally(this.markEnded)
    return this.ended
  }

  private async shutDown(): Promise<void> {
    this.ending = true
    await this.invalidator.stop()
    await this.echoer.suspend()
    const deadline = performance.now() + DRAIN_LIMIT_MS
    do {
      while (this.fs.busy !== undefined) await this.fs.busy.catch(() => undefined)
      await nextTurn()
    } while ((this.channel.serveSlice() && performance.now() < deadline) || this.isBusy())
    this.dispatcher.stop()
    this.channel.close()
    process.off('exit', this.abortIfInvalidating)
    for (const handle of this.openHandles) {
      try {
        this.fs.release(handle)
      } catch (error) {
        this.log.warn('Cannot close a file that was open when the mount ended', error)
      }
    }
  }

  private isBusy(): boolean {
    return this.fs.busy !== undefined
  }

  /** Node waits for its pool threads as it exits, and an invalidation may be waiting for a reply of ours. */
  private readonly abortIfInvalidating = (): void => {
    if (!this.invalidator.idle) abortConnection(this.mount)
  }
}
