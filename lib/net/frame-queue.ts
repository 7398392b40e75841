import { dispose } from '../base/disposal.js'

export interface NumberedFrame {
  readonly sequence: number
  readonly frame: Buffer
}

/** The most that is sent ahead of the other end's acknowledgements. */
const WINDOW_BYTES = 16 * 1024 * 1024
/** The receiver acknowledges whenever frames of this total weight have arrived. */
export const ACK_BYTES = 2 * 1024 * 1024

/** A small frame counts as 1 KiB, so that thousands of them cannot pile up unacknowledged. */
export function weightOf(frame: Buffer): number {
  return Math.max(frame.length, 1024)
}

/** Outgoing frames. Each is kept until it is acknowledged, since its carrier may break before it arrives. */
export class FrameQueue {
  waitingBytes = 0

  private waiting: NumberedFrame[] = []
  private sent: NumberedFrame[] = []
  private sentBytes = 0
  private count = 0

  get windowIsFull(): boolean {
    return this.sentBytes >= WINDOW_BYTES
  }

  add(frame: Buffer): void {
    this.waiting.push({ sequence: this.count++, frame })
    this.waitingBytes += frame.length
  }

  take(): NumberedFrame | undefined {
    const next = this.waiting.shift()
    if (!next) return undefined
    this.waitingBytes -= next.frame.length
    this.sent.push(next)
    this.sentBytes += weightOf(next.frame)
    return next
  }

  /** Forgets the first `count` frames. After a rewind, some of them may be waiting again. */
  arrived(count: number): void {
    while (this.waiting[0] && this.waiting[0].sequence < count) this.take()
    while (this.sent[0] && this.sent[0].sequence < count) {
      this.sentBytes -= weightOf(this.sent[0].frame)
      dispose(this.sent.shift()?.frame)
    }
  }

  /** Queues every unacknowledged frame to be sent again. */
  rewind(): void {
    for (const { frame } of this.sent) this.waitingBytes += frame.length
    this.waiting = [...this.sent, ...this.waiting]
    this.sent = []
    this.sentBytes = 0
  }
}
