import { readdir, realpath, statfs } from 'node:fs/promises'
import { setImmediate as nextTurn } from 'node:timers/promises'
import type { Log } from '../../base/environment.js'
import { messageOf, UserError } from '../../base/errors.js'
import { FIRST_UNCACHED_NODE, type FileSystem, type HandleId } from '../../files/file-system.js'
import {
  abortConnection,
  detach,
  findHolders,
  inspectMountpoint,
  isVisible,
  MOUNT_TYPE,
  mountsAt,
  type MountEntry,
} from './host/mountpoint.js'
import { checkMachine, loadBinding } from './host/native.js'
import { runProgram } from './host/programs.js'
import { InotifyReplay } from './inotify/replay.js'
import { Channel } from './kernel/channel.js'
import { Invalidator } from './kernel/invalidator.js'
import { CACHE_SECONDS, Errno, errnoOf, Opcode, type Operation, type Request } from './kernel/protocol.js'
import { EMPTY } from './kernel/replies.js'
import { allOperations } from './operations/all.js'

export type Mount = Pick<Connection, 'settled' | 'unmount' | 'ended'>

const OPTIONS = ['fsname=bbfs', 'subtype=bbfs', 'default_permissions', 'nosuid', 'nodev', 'noatime']
const SYNC_LIMIT_MS = 30_000
/** A detached mount serves requests for this long at most, or a process that keeps calling could keep it alive. */
const DRAIN_LIMIT_MS = 5000

/** Resolves once the mount answers. From then on a synchronous call on it from this thread would deadlock. */
export async function mountFileSystem(
  fs: FileSystem,
  mountpoint: string,
  options: { allowOther: boolean; log: Log },
): Promise<Mount> {
  const failed = (await checkMachine(options)).find((check) => !check.ok)
  if (failed !== undefined)
    throw new UserError(`Cannot mount. ${failed.name}: ${failed.detail}. ${failed.remedy ?? ''}`)
  const path = await emptyFolder(mountpoint)
  const mountOptions = options.allowOther ? [...OPTIONS, 'allow_other'] : OPTIONS
  const channel = new Channel(await loadBinding(), path, mountOptions)
  const entry = mountsAt(path).at(-1)
  if (entry?.type !== MOUNT_TYPE) {
    channel.close()
    throw new UserError(`${mountpoint} changed while it was being mounted. Try again.`)
  }
  const mount = new Connection(fs, channel, entry, options.log)
  try {
    await statfs(path)
  } catch (error) {
    await detach(path, { lazy: true })
    await mount.end()
    throw error
  }
  return mount
}

async function emptyFolder(mountpoint: string): Promise<string> {
  if ((await inspectMountpoint(mountpoint)) !== 'free') {
    throw new UserError(`Something is already mounted at ${mountpoint}. Unmount it or choose another folder.`)
  }
  const names = await readdir(mountpoint).catch((error: unknown) => {
    throw new UserError(`Cannot mount at ${mountpoint} (${messageOf(error)}). Choose an empty folder.`)
  })
  if (names.length > 0) throw new UserError(`${mountpoint} has files in it. Choose an empty folder.`)
  return realpath(mountpoint)
}

async function detachOrExplain(mount: MountEntry, force: boolean): Promise<void> {
  if (!isVisible(mount)) {
    if (force || !mountsAt(mount.path).some(({ device }) => device === mount.device)) return
    throw new UserError(`Another mount covers ${mount.path}. Unmount that first.`)
  }
  if (force) await runProgram('sync', ['-f', '--', mount.path], SYNC_LIMIT_MS)
  const { ok, stderr } = await detach(mount.path, { lazy: force })
  if (ok || !isVisible(mount)) return
  if (!stderr.includes('busy')) throw new UserError(`Cannot unmount ${mount.path}: ${stderr}`)
  const holders = await findHolders(mount.path)
  const by = holders.length > 0 ? ` by ${holders.join(', ')}` : ''
  throw new UserError(`${mount.path} is in use${by}. Close what is using it, or unmount with --force.`)
}

/** Joins a file system to the kernel for the life of one mount. */
class Connection {
  private readonly invalidator: Invalidator
  private readonly replay: InotifyReplay
  private readonly openHandles = new Set<HandleId>()
  private ending = false
  private serving = true
  private markEnded: () => void = () => undefined
  /** Resolves when the mount is over and its handles are released, also if it was unmounted from outside. */
  readonly ended = new Promise<void>((resolve) => (this.markEnded = resolve))

  constructor(
    private readonly fs: FileSystem,
    private readonly channel: Channel,
    private readonly entry: MountEntry,
    private readonly log: Log,
  ) {
    this.invalidator = new Invalidator(channel, log, () => this.replay.wake())
    this.replay = new InotifyReplay(fs, entry, this.invalidator, log)
    const ordinary = allOperations({
      fs,
      invalidator: this.invalidator,
      openHandles: this.openHandles,
      entrySeconds: (at) =>
        at.parent >= FIRST_UNCACHED_NODE || this.replay.queue.involves(at) ? 0 : CACHE_SECONDS,
    })
    const operate: Operation = (request) => (this.serving ? this.replay.answer(request, ordinary) : undefined)
    const dispatcher = new Dispatcher(fs, channel, operate, log)
    fs.onChange((change) => {
      if (this.ending) return
      this.invalidator.apply(change)
      this.replay.add(change)
    })
    fs.onEvict((at) => this.invalidator.entry(at))
    channel.listen(
      (request) => dispatcher.dispatch(request),
      () => void this.end(),
    )
    process.on('exit', this.abortIfInvalidating)
  }

  /** Resolves once the kernel has dropped what it cached of the changes so far. */
  settled(): Promise<void> {
    return this.invalidator.settled()
  }

  /** Throws a UserError if the mount is in use. With `force` it is detached anyway, after mapped pages are saved. */
  async unmount({ force }: { force: boolean }): Promise<void> {
    await this.replay.suspend()
    try {
      if (!this.ending) await detachOrExplain(this.entry, force)
      await this.end()
    } finally {
      this.replay.resume()
    }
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
      while (this.fs.busy) await this.fs.busy.catch(() => undefined)
      await nextTurn()
    } while ((this.channel.serveSlice() && performance.now() < deadline) || this.fs.busy)
    this.serving = false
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

  /** Node waits for its pool threads as it exits. One that is invalidating may be waiting for our reply, and would hang. */
  private readonly abortIfInvalidating = (): void => {
    if (!this.invalidator.idle) abortConnection(this.entry)
  }
}

/** Gives each request exactly one reply, whether its operation returns, waits, throws or is interrupted. */
class Dispatcher {
  /** Requests that wait while the file system is busy. The kernel bounds them: one a thread, plus its background limit. */
  private readonly held: Request[] = []
  private readonly waitingReads = new Set<number>()

  constructor(
    private readonly fs: Pick<FileSystem, 'busy'>,
    private readonly channel: Pick<Channel, 'reply'>,
    private readonly operate: Operation,
    private readonly log: Log,
  ) {}

  /** Returns false if the reply has to wait. */
  dispatch(request: Request): boolean {
    if (request.opcode === Opcode.interrupt) {
      this.interrupt(request.u64(0))
      return true
    }
    if (this.held.length === 0 && this.fs.busy === undefined) return this.run(request)
    if (this.held.push(request.copy()) === 1) void this.runHeld()
    return false
  }

  private async runHeld(): Promise<void> {
    while (this.held.length > 0) {
      while (this.fs.busy !== undefined) await this.fs.busy.catch(() => undefined)
      const request = this.held.shift()
      if (request !== undefined) this.run(request)
    }
  }

  private run(request: Request): boolean {
    const { id, opcode } = request
    try {
      const result = this.operate(request)
      if (result instanceof Promise) {
        void this.replyLater(id, opcode, result)
        return false
      }
      if (result !== undefined) this.reply(id, result)
    } catch (error) {
      const errno = this.explain(opcode, error)
      if (opcode !== Opcode.forget && opcode !== Opcode.batchForget) this.reply(id, errno)
    }
    return true
  }

  /** Only a read may be given up: any other operation would still take effect after its EINTR. */
  private async replyLater(id: number, opcode: number, body: Promise<Buffer>): Promise<void> {
    if (opcode === Opcode.read) this.waitingReads.add(id)
    const result = await body.catch((error: unknown) => this.explain(opcode, error))
    if (opcode !== Opcode.read || this.waitingReads.delete(id)) this.reply(id, result)
  }

  private interrupt(id: number): void {
    // The kernel sends each interrupt only once, so a read that has not started yet is cancelled here too.
    const index = this.held.findIndex((request) => request.id === id && request.opcode === Opcode.read)
    if (index >= 0) this.held.splice(index, 1)
    if (index >= 0 || this.waitingReads.delete(id)) this.reply(id, Errno.EINTR)
  }

  private reply(id: number, result: Buffer | number): void {
    const accepted =
      typeof result === 'number' ? this.channel.reply(id, result, EMPTY) : this.channel.reply(id, 0, result)
    if (!accepted) this.log.warn('The kernel refused a FUSE reply')
  }

  private explain(opcode: number, error: unknown): number {
    const errno = errnoOf(error)
    if (errno === undefined) this.log.warn(`FUSE operation ${String(opcode)} failed`, error)
    return errno ?? Errno.EIO
  }
}
