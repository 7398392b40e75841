import { randomBytes } from 'node:crypto'
import fs from 'node:fs'
import { codeOf, isShortage } from '../base/errors.js'
import type { DiskSpace } from './disk.js'

const MAX_SPARE_BYTES = 2 * 1024 * 1024

/** A file that only holds space, to be given up when another program fills the disk, so that deleting works. */
export class Spare {
  private held: boolean

  constructor(private readonly path: string) {
    this.held = fs.existsSync(path)
  }

  /** Runs `write`, and once more without the spare file if the disk was full. */
  spendIfFull<Result>(write: () => Result): Result {
    try {
      return write()
    } catch (error) {
      if (!this.spendOn(error)) throw error
      return write()
    }
  }

  /** Whether trying again may help. */
  spendOn(error: unknown): boolean {
    if (!this.held || !['ENOSPC', 'EDQUOT'].includes(codeOf(error) ?? '')) return false
    fs.rmSync(this.path, { force: true })
    this.held = false
    return true
  }

  restore({ totalBytes, freeBytes }: DiskSpace): void {
    const bytes = Math.min(MAX_SPARE_BYTES, Math.floor(totalBytes / 32))
    if (this.held || freeBytes < 4 * bytes) return
    this.held = true
    try {
      // Random, or a compressing file system would hold nothing back.
      fs.writeFileSync(this.path, randomBytes(bytes), { mode: 0o600 })
    } catch (error) {
      // If the disk is read-only or filled up just now, real writes will report that.
      if (isShortage(error)) this.held = false
    }
  }
}
