import fs from 'node:fs'
import { promisify } from 'node:util'
import type { DiskFile } from './disk.js'
import type { Spare } from './spare.js'

const fdatasync = promisify(fs.fdatasync)

export class RealFile implements DiskFile {
  size: number
  private flushes = 0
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

  read(target: Buffer, position: number): number {
    let done = 0
    while (done < target.length) {
      const count = fs.readSync(this.open(), target, done, target.length - done, position + done)
      if (count === 0) break
      done += count
    }
    return done
  }

  async flush(): Promise<void> {
    const descriptor = this.open()
    this.flushes++
    try {
      await fdatasync(descriptor)
    } finally {
      if (--this.flushes === 0 && this.closed) fs.closeSync(descriptor)
    }
  }

  flushSync(): void {
    fs.fdatasyncSync(this.open())
  }

  /** The descriptor outlives a flush under way, which could otherwise land on whatever reused the number. */
  close(): void {
    if (!this.closed && this.flushes === 0) fs.closeSync(this.descriptor)
    this.closed = true
  }

  private open(): number {
    if (this.closed) throw new Error('The file is closed')
    return this.descriptor
  }
}
