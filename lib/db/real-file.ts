import fs from 'node:fs'
import { promisify } from 'node:util'
import { totalLength } from '../base/lengths.js'
import type { DiskFile } from './disk.js'
import type { Spare } from './spare.js'

const fdatasync = promisify(fs.fdatasync)
const writev = promisify(fs.writev)

export class RealFile implements DiskFile {
  size: number
  /** Calls on other threads. */
  private underWay = 0
  private closed = false

  constructor(
    private readonly descriptor: number,
    private readonly spare: Spare,
  ) {
    this.size = fs.fstatSync(descriptor).size
  }

  append(data: Buffer): void {
    this.spare.spendIfFull(() => {
      try {
        for (let done = 0; done < data.length;) {
          done += fs.writeSync(this.open(), data, done, data.length - done, this.size + done)
        }
      } catch (error) {
        fs.ftruncateSync(this.open(), this.size)
        throw error
      }
    })
    this.size += data.length
  }

  appendInBackground(parts: readonly Buffer[]): Promise<void> {
    const position = this.size
    const bytes = totalLength(parts)
    this.size += bytes
    return this.inBackground(async (descriptor) => {
      if ((await writev(descriptor, parts, position)).bytesWritten < bytes) throw new Error('A short write')
    })
  }

  read(target: Buffer, position: number): number {
    let done = 0
    while (done < target.length) {
      const count = fs.readSync(this.open(), target, done, target.length - done, position + done)
      if (count === 0) break
      done += count
    }
    return done
  }

  fsync(): Promise<void> {
    return this.inBackground(fdatasync)
  }

  fsyncSync(): void {
    fs.fdatasyncSync(this.open())
  }

  /** The descriptor outlives a call under way, which could otherwise land on whatever reused the number. */
  close(): void {
    if (!this.closed && this.underWay === 0) fs.closeSync(this.descriptor)
    this.closed = true
  }

  private async inBackground(call: (descriptor: number) => Promise<void>): Promise<void> {
    const descriptor = this.open()
    this.underWay++
    try {
      await call(descriptor)
    } finally {
      if (--this.underWay === 0 && this.closed) fs.closeSync(descriptor)
    }
  }

  private open(): number {
    if (this.closed) throw new Error('The file is closed')
    return this.descriptor
  }
}
