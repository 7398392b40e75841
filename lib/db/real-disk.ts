import { randomUUID } from 'node:crypto'
import fs from 'node:fs'
import path from 'node:path'
import { promisify } from 'node:util'
import { isShortage } from '../base/errors.js'
import { totalLength } from '../base/lengths.js'
import type { Directory, Disk, DiskFile, DiskSpace, RawBackend } from './disk.js'
import { LmdbBackend } from './lmdb-backend.js'
import { Spare } from './spare.js'

const fdatasync = promisify(fs.fdatasync)

const writev = promisify(fs.writev)

export const DATABASE = 'database.mdb'
const NEW_DATABASE = 'database.new'

/** `directory` is made if need be, and belongs to storage alone. */
export function openRealDisk(directory: string): Disk {
  return { attach: () => new RealDirectory(path.resolve(directory)) }
}

export function readBootId(): string {
  try {
    return fs.readFileSync('/proc/sys/kernel/random/boot_id', 'latin1').trim()
  } catch (error) {
    // A made-up id would have recovery drop the changes that a killed daemon had not fsynced.
    if (isShortage(error)) throw error
    // With no way to tell, every restart has to count as a power loss.
    return randomUUID()
  }
}

function fsyncFolder(folder: string): void {
  const descriptor = fs.openSync(folder, 'r')
  try {
    fs.fsyncSync(descriptor)
  } finally {
    fs.closeSync(descriptor)
  }
}

function makeFolder(folder: string): void {
  const first = fs.mkdirSync(folder, { recursive: true, mode: 0o700 })
  if (first === undefined) return
  for (let made = folder; made.length >= first.length; made = path.dirname(made))
    fsyncFolder(path.dirname(made))
}

class RealDirectory implements Directory {
  readonly bootId = readBootId()
  private readonly spare: Spare
  private backend: LmdbBackend | undefined

  constructor(readonly label: string) {
    makeFolder(label)
    this.spare = new Spare(this.pathOf('spare'))
  }

  list(): string[] {
    return fs.readdirSync(this.label)
  }

  create(name: string): DiskFile {
    const descriptor = this.spare.spendIfFull(() => fs.openSync(this.pathOf(name), 'wx+', 0o600))
    return new RealFile(descriptor, this.spare)
  }

  open(name: string): DiskFile {
    return new RealFile(fs.openSync(this.pathOf(name), 'r'), this.spare)
  }

  sizeOf(name: string): number {
    return fs.statSync(this.pathOf(name), { throwIfNoEntry: false })?.size ?? 0
  }

  remove(name: string): void {
    fs.rmSync(this.pathOf(name), { force: true })
  }

  async fsync(): Promise<void> {
    const handle = await fs.promises.open(this.label, 'r')
    try {
      await handle.sync()
    } finally {
      await handle.close()
    }
  }

  fsyncSync(): void {
    fsyncFolder(this.label)
  }

  space(): DiskSpace {
    const { bsize, blocks, bavail } = fs.statfsSync(this.label)
    const space = { totalBytes: blocks * bsize, freeBytes: bavail * bsize }
    this.spare.restore(space)
    return space
  }

  openBackend(): RawBackend {
    return (this.backend = new LmdbBackend(this.pathOf(DATABASE), this.spare))
  }

  rebuildBackend(fill: (fresh: RawBackend) => void): RawBackend {
    const removeNew = (): void => [NEW_DATABASE, `${NEW_DATABASE}-lock`].forEach((name) => this.remove(name))
    this.backend?.waitForWriter()
    removeNew()
    try {
      const fresh = new LmdbBackend(this.pathOf(NEW_DATABASE), this.spare)
      try {
        fill(fresh)
      } finally {
        fresh.close().catch(() => undefined)
      }
      // The old database may still be open, and its lock file describes its own readers and transactions.
      this.remove(`${DATABASE}-lock`)
      fs.renameSync(this.pathOf(NEW_DATABASE), this.pathOf(DATABASE))
    } finally {
      removeNew()
    }
    this.fsyncSync()
    return this.openBackend()
  }

  private pathOf(name: string): string {
    return path.join(this.label, name)
  }
}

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
