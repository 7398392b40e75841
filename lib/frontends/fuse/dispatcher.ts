import type { Log } from '../../base/environment.js'
import type { FileSystem } from '../../files/file-system.js'
import type { Channel } from './kernel/channel.js'
import { Errno, errnoOf, Opcode } from './kernel/protocol.js'
import { EMPTY } from './kernel/replies.js'
import type { Operation, Request } from './kernel/request.js'

/** Gives each request exactly one reply, whether its operation returns, waits, throws or is interrupted. */
export class Dispatcher {
  /** Requests that wait while the file system is busy. The kernel bounds them: one a thread, plus its background limit. */
  private readonly held: Request[] = []
  private readonly waitingReads = new Set<number>()
  private stopped = false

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

  /** No operation starts after this. */
  stop(): void {
    this.stopped = true
  }

  private async runHeld(): Promise<void> {
    while (this.held.length > 0) {
      while (this.fs.busy !== undefined) await this.fs.busy.catch(() => undefined)
      const request = this.held.shift()
      if (request !== undefined) this.run(request)
    }
  }

  private run(request: Request): boolean {
    if (this.stopped) return true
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
