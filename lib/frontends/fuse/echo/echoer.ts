import { setTimeout as delay } from 'node:timers/promises'
import type { Log } from '../../../base/environment.js'
import type { Change, FileSystem, Location } from '../../../files/file-system.js'
import type { Invalidator } from '../invalidator.js'
import type { MountEntry } from '../mount-table.js'
import type { Operation, Request } from '../request.js'
import { answerForPhantom, isPhantom } from './phantoms.js'
import { Player } from './player.js'
import { EchoQueue } from './queue.js'
import { EchoResponder } from './responder.js'
import type { Echo, Path } from './script.js'

const SCRIPT_LENGTH = 128
/** Rest between scripts, so that a flood of changes spends little of the daemon's time on echoes. */
const REST_MS_PER_ECHO = 1
const IDLE_MS = 30_000

/** Raises inotify events for remote changes, by having a child process, the player, act them out. */
export class Echoer {
  private readonly queue = new EchoQueue()
  private readonly responder: EchoResponder
  private player?: Player
  private idleTimer?: NodeJS.Timeout
  private playing = false
  private suspensions = 0

  constructor(
    private readonly fs: FileSystem,
    private readonly mount: MountEntry,
    private readonly invalidator: Pick<Invalidator, 'settled' | 'idle'>,
    private readonly log: Log,
  ) {
    this.responder = new EchoResponder(fs)
  }

  add(change: Change): void {
    this.queue.add(change)
    void this.playAll()
  }

  /** The kernel must not cache such a name, or it would answer the player without asking us. */
  involves(at: Location): boolean {
    return this.queue.involves(at)
  }

  /** Keeps the player's requests, and all about phantoms, from `ordinary`. */
  answer(request: Request, ordinary: Operation): ReturnType<Operation> {
    if (isPhantom(request.node)) return answerForPhantom(request)
    return request.pid === this.player?.pid ? this.responder.answer(request, ordinary) : ordinary(request)
  }

  /** Starts the player unless it is running. Invalidations need it too, for its watchdog. */
  wake(): void {
    if (this.suspensions > 0) return
    try {
      if (this.player?.pid === undefined) {
        this.player = new Player({ mount: this.mount, daemon: process.pid }, this.log)
      }
    } catch (error) {
      this.log.warn('Cannot raise inotify events', error)
    }
    this.idleTimer ??= setTimeout(() => void this.retire(), IDLE_MS).unref()
    this.idleTimer.refresh()
  }

  /** Resolves once the player has let go of the mount. */
  async suspend(): Promise<void> {
    this.suspensions++
    await this.player?.stop()
  }

  resume(): void {
    this.suspensions--
    if (!this.invalidator.idle) this.wake()
    void this.playAll()
  }

  private async retire(): Promise<void> {
    if (this.playing || !this.invalidator.idle) {
      this.wake()
      return
    }
    await this.suspend()
    this.resume()
  }

  private async playAll(): Promise<void> {
    if (this.playing) return
    this.playing = true
    // Lets the rest of this turn's changes join the first script.
    await Promise.resolve()
    while (!this.queue.empty && this.suspensions === 0) {
      const echoes = this.queue.take(SCRIPT_LENGTH)
      await this.play(echoes).catch((error: unknown) => {
        this.log.warn('Cannot raise inotify events', error)
      })
      for (const echo of echoes) this.queue.finish(echo)
      await delay(echoes.length * REST_MS_PER_ECHO)
    }
    this.playing = false
  }

  private async play(echoes: Echo[]): Promise<void> {
    await this.invalidator.settled()
    while (this.fs.busy !== undefined) await this.fs.busy
    if (this.suspensions > 0) return
    const reachable = echoes.flatMap((echo) => {
      const located = this.locate(echo)
      return located === undefined ? [] : [{ echo, located }]
    })
    this.responder.expect(reachable.map(({ echo }) => echo))
    this.wake()
    await this.player?.play({ cue: this.responder.cue, echoes: reachable.map(({ located }) => located) })
  }

  private locate(echo: Echo): Echo<Path> | undefined {
    const at = this.pathTo(echo.at)
    if (at === undefined) return undefined
    if (echo.type !== 'move') return { ...echo, at }
    const from = this.pathTo(echo.from)
    return from === undefined ? { type: 'create', at, folder: echo.folder } : { ...echo, from, at }
  }

  private pathTo({ parent, name }: Location): Path | undefined {
    const folders = this.fs.pathOf(parent)
    return folders && { folders, name }
  }
}
