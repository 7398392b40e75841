import { setTimeout as delay } from 'node:timers/promises'
import type { Log } from '../../../base/environment.js'
import type { Change, FileSystem, Location } from '../../../files/file-system.js'
import type { MountEntry } from '../host/mount-table.js'
import type { Invalidator } from '../kernel/invalidator.js'
import type { Operation, Request } from '../kernel/request.js'
import type { InotifyEvent, Path } from './events.js'
import { Helper } from './helper.js'
import { answerForPlaceholder, isPlaceholder } from './placeholders.js'
import { EventQueue } from './queue.js'
import { HelperResponder } from './responder.js'

const BATCH_EVENTS = 128
/** The pause between batches, so that a flood of changes takes little of the daemon's time. */
const REST_MS_PER_EVENT = 1
const IDLE_MS = 30_000

/**
 * Raises inotify events for remote changes. The kernel raises them only for calls that are made through the mount, so
 * a helper process repeats each change as a system call. `HelperResponder` lets the call succeed and changes nothing.
 */
export class InotifyReplay {
  private readonly queue = new EventQueue()
  private readonly responder: HelperResponder
  private helper?: Helper
  private idleTimer?: NodeJS.Timeout
  private replaying = false
  private suspensions = 0

  constructor(
    private readonly fs: FileSystem,
    private readonly mount: MountEntry,
    private readonly invalidator: Pick<Invalidator, 'settled' | 'idle'>,
    private readonly log: Log,
  ) {
    this.responder = new HelperResponder(fs)
  }

  add(change: Change): void {
    this.queue.add(change)
    void this.replayAll()
  }

  /** Whether an event is to come for this name. The kernel must not cache it, or the helper's lookup would not reach us. */
  involves(at: Location): boolean {
    return this.queue.involves(at)
  }

  /** Answers the helper's requests and those about placeholders. All others go to `ordinary`. */
  answer(request: Request, ordinary: Operation): ReturnType<Operation> {
    if (isPlaceholder(request.node)) return answerForPlaceholder(request)
    return request.pid === this.helper?.pid ? this.responder.answer(request, ordinary) : ordinary(request)
  }

  /** Starts the helper unless it is running. Invalidations need it too, since it runs the watchdog. */
  wake(): void {
    if (this.suspensions > 0) return
    try {
      if (this.helper?.pid === undefined) {
        this.helper = new Helper({ mount: this.mount, daemon: process.pid }, this.log)
      }
    } catch (error) {
      this.log.warn('Cannot raise inotify events', error)
    }
    this.idleTimer ??= setTimeout(() => void this.stopIfIdle(), IDLE_MS).unref()
    this.idleTimer.refresh()
  }

  /** Resolves once the helper has let go of the mount. */
  async suspend(): Promise<void> {
    this.suspensions++
    await this.helper?.stop()
  }

  resume(): void {
    this.suspensions--
    if (!this.invalidator.idle) this.wake()
    void this.replayAll()
  }

  private async stopIfIdle(): Promise<void> {
    if (this.replaying || !this.invalidator.idle) return this.wake()
    await this.suspend()
    this.resume()
  }

  private async replayAll(): Promise<void> {
    if (this.replaying) return
    this.replaying = true
    // Lets the rest of this turn's changes join the first batch.
    await Promise.resolve()
    while (!this.queue.empty && this.suspensions === 0) {
      const events = this.queue.take(BATCH_EVENTS)
      await this.replay(events).catch((error: unknown) => {
        this.log.warn('Cannot raise inotify events', error)
      })
      for (const event of events) this.queue.finish(event)
      await delay(events.length * REST_MS_PER_EVENT)
    }
    this.replaying = false
  }

  private async replay(events: InotifyEvent[]): Promise<void> {
    await this.invalidator.settled()
    while (this.fs.busy !== undefined) await this.fs.busy
    if (this.suspensions > 0) return
    const reachable = events.flatMap((event) => {
      const located = this.locate(event)
      return located === undefined ? [] : [{ event, located }]
    })
    this.responder.expect(reachable.map(({ event }) => event))
    this.wake()
    await this.helper?.replay({
      marker: this.responder.marker,
      events: reachable.map(({ located }) => located),
    })
  }

  private locate(event: InotifyEvent): InotifyEvent<Path> | undefined {
    const at = this.pathTo(event.at)
    if (at === undefined) return undefined
    if (event.type !== 'move') return { ...event, at }
    const from = this.pathTo(event.from)
    return from === undefined ? { type: 'create', at, folder: event.folder } : { ...event, from, at }
  }

  private pathTo({ parent, name }: Location): Path | undefined {
    const folders = this.fs.pathOf(parent)
    return folders && { folders, name }
  }
}
