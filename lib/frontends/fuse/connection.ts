import { setImmediate as nextTurn } from 'node:timers/promises'
import type { Log } from '../../base/environment.js'
import { FIRST_UNCACHED_NODE, type FileSystem, type HandleId } from '../../files/file-system.js'
import { Dispatcher } from './dispatcher.js'
import { abortConnection } from './host/detach.js'
import type { MountEntry } from './host/mount-table.js'
import { InotifyReplay } from './inotify/replay.js'
import type { Channel } from './kernel/channel.js'
import { Invalidator } from './kernel/invalidator.js'
import { CACHE_SECONDS } from './kernel/protocol.js'
import { allOperations } from './operations/all.js'

/** A detached mount serves requests for this long at most, or a process that keeps calling could keep it alive. */
const DRAIN_LIMIT_MS = 5000

/** Joins a file system to the kernel for the life of one mount. */
export class Connection {
  readonly invalidator: Invalidator
  readonly replay: InotifyReplay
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
    this.invalidator = new Invalidator(channel, log, () => this.replay.wake())
    this.replay = new InotifyReplay(fs, mount, this.invalidator, log)
    const ordinary = allOperations({
      fs,
      invalidator: this.invalidator,
      openHandles: this.openHandles,
      entrySeconds: (at) =>
        at.parent >= FIRST_UNCACHED_NODE || this.replay.involves(at) ? 0 : CACHE_SECONDS,
    })
    this.dispatcher = new Dispatcher(fs, channel, (request) => this.replay.answer(request, ordinary), log)
    fs.onChange((change) => {
      if (this.ending) return
      this.invalidator.apply(change)
      this.replay.add(change)
    })
    fs.onEvict((at) => this.invalidator.entry(at))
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
    await this.replay.suspend()
    const deadline = performance.now() + DRAIN_LIMIT_MS
    do {
      await this.untilNotBusy()
      await nextTurn()
    } while ((this.channel.serveSlice() && performance.now() < deadline) || this.fs.busy)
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

  private async untilNotBusy(): Promise<void> {
    while (this.fs.busy) await this.fs.busy.catch(() => undefined)
  }

  /** Node waits for its pool threads as it exits. One that is invalidating may be waiting for our reply, and would hang. */
  private readonly abortIfInvalidating = (): void => {
    if (!this.invalidator.idle) abortConnection(this.mount)
  }
}
