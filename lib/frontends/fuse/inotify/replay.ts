import { fork, type ChildProcess } from 'node:child_process'
import { setTimeout as delay } from 'node:timers/promises'
import { fileURLToPath } from 'node:url'
import type { Log } from '../../../base/environment.js'
import {
  locationKey,
  type Change,
  type FileSystem,
  type Location,
  type NodeId,
} from '../../../files/file-system.js'
import type { MountEntry } from '../host/mountpoint.js'
import type { Invalidator } from '../kernel/invalidator.js'
import { FIRST_PLACEHOLDER_NODE, type Operation, type Request } from '../kernel/protocol.js'
import { locationsOf, type Batch, type HelperOptions, type InotifyEvent, type Path } from './events.js'
import { answerForPlaceholder, HelperResponder } from './responder.js'

const BATCH_EVENTS = 128
/** The pause between batches, so that a flood of changes takes little of the daemon's time. */
const REST_MS_PER_EVENT = 1
const IDLE_MS = 30_000
const MAX_WAITING = 1024
const MAX_CROWDED_FOLDERS = 4096

/**
 * Raises inotify events for remote changes. The kernel raises them only for calls that are made through the mount, so
 * a helper process repeats each change as a system call. `HelperResponder` lets the call succeed and changes nothing.
 */
export class InotifyReplay {
  readonly queue = new EventQueue()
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

  /** Answers the helper's requests and those about placeholders. All others go to `ordinary`. */
  answer(request: Request, ordinary: Operation): ReturnType<Operation> {
    if (request.node >= FIRST_PLACEHOLDER_NODE) return answerForPlaceholder(request)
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

/** Events that wait to be replayed. When too many wait, each folder keeps only its latest. */
class EventQueue {
  private readonly waiting: InotifyEvent[] = []
  private readonly latest = new Map<NodeId, InotifyEvent>()
  /** How many unfinished events act on each name. */
  private readonly uses = new Map<string, number>()

  get empty(): boolean {
    return this.waiting.length === 0 && this.latest.size === 0
  }

  /** Whether an unfinished event acts on this name. The kernel must not cache it, or the helper's lookup would not reach us. */
  involves(at: Location): boolean {
    return this.uses.size > 0 && this.uses.has(locationKey(at))
  }

  add(change: Change): void {
    const event = eventOf(change)
    if (event === undefined) return
    if (this.latest.size === 0 && this.waiting.length < MAX_WAITING) {
      this.waiting.push(event)
    } else {
      const superseded = this.latest.get(event.at.parent)
      if (superseded !== undefined) this.finish(superseded)
      else if (this.latest.size >= MAX_CROWDED_FOLDERS) return
      this.latest.set(event.at.parent, event)
    }
    this.count(event, 1)
  }

  /** Removes the oldest events. Pass each to `finish` once it has been replayed. */
  take(limit: number): InotifyEvent[] {
    if (this.waiting.length === 0) {
      this.waiting.push(...this.latest.values())
      this.latest.clear()
    }
    return this.waiting.splice(0, limit)
  }

  finish(event: InotifyEvent): void {
    this.count(event, -1)
  }

  private count(event: InotifyEvent, difference: number): void {
    for (const key of locationsOf(event).map(locationKey)) {
      const uses = (this.uses.get(key) ?? 0) + difference
      if (uses > 0) this.uses.set(key, uses)
      else this.uses.delete(key)
    }
  }
}

function eventOf(change: Change): InotifyEvent | undefined {
  switch (change.type) {
    case 'added':
      return { type: 'create', at: change.at, folder: change.folder }
    case 'removed':
      return { type: 'delete', at: change.at, folder: change.folder }
    case 'replaced':
      return { type: 'modify', at: change.at, folder: false }
    case 'attributes':
      return change.at && { type: 'touch', at: change.at, folder: false }
    case 'moved': {
      const { from, to, folder } = change
      if (from && to) return { type: 'move', from, at: to, folder }
      return to ? { type: 'create', at: to, folder } : from && { type: 'delete', at: from, folder }
    }
  }
}

/** The daemon's side of one helper process. */
class Helper {
  /** Undefined once the helper has exited, since another process may then be given its id. */
  pid: number | undefined
  private readonly child: ChildProcess
  private readonly exited: Promise<void>
  private onReplayed?: () => void

  /** Throws if no process can be started. */
  constructor(options: HelperOptions, log: Log) {
    this.child = fork(fileURLToPath(new URL('helper-main.js', import.meta.url)), [JSON.stringify(options)], {
      cwd: '/',
      // The helper leaves the daemon's process group, so that its watchdog outlives a signal to the group.
      detached: true,
      env: { PATH: process.env.PATH },
      execArgv: [],
      stdio: ['ignore', 'ignore', 'ignore', 'ipc'],
    })
    this.pid = this.child.pid
    this.child.on('message', () => this.onReplayed?.())
    this.exited = new Promise((resolve) => {
      const finish = (): void => {
        this.pid = undefined
        this.onReplayed?.()
        resolve()
      }
      this.child.on('exit', finish)
      this.child.on('error', (error) => {
        log.warn('Cannot raise inotify events', error)
        if (this.child.pid === undefined) finish()
      })
    })
  }

  /** Resolves when the batch has been replayed or the helper has exited. */
  async replay(batch: Batch): Promise<void> {
    if (this.pid === undefined) return
    await new Promise<void>((resolve) => {
      this.onReplayed = resolve
      this.child.send(batch, () => undefined)
    })
  }

  stop(): Promise<void> {
    if (this.pid !== undefined) this.child.kill('SIGKILL')
    return this.exited
  }
}
