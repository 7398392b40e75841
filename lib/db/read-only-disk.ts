import fs from 'node:fs'
import { tmpdir } from 'node:os'
import path from 'node:path'
import type { Directory, Disk, DiskFile, DiskSpace, RawBackend } from './disk.js'
import { LmdbBackend } from './lmdb-backend.js'
import { MemoryBackend } from './memory-backend.js'
import { DATABASE, readBootId, RealFile } from './real-disk.js'
import { Spare } from './spare.js'

/** What recovery and salvage may take of memory. */
const ROOM: DiskSpace = { totalBytes: 2 ** 30, freeBytes: 2 ** 30 }
const NO_SPARE = new Spare('')

/** Changes nothing in `directory`, which may be full or on read-only media. Whatever is written stays in memory. */
export function openReadOnlyDisk(directory: string): Disk {
  return { attach: () => new ReadOnlyDirectory(path.resolve(directory)) }
}

class ReadOnlyDirectory implements Directory {
  readonly bootId = readBootId()
  readonly readOnly = true
  private rebuilt: RawBackend | undefined
  /** Undefined for a file that is on the disk. */
  private readonly files: Map<string, MemoryFile | undefined>

  constructor(readonly label: string) {
    this.files = new Map(fs.readdirSync(label).map((name) => [name, undefined]))
  }

  list(): string[] {
    return [...this.files.keys()]
  }

  create(name: string): DiskFile {
    const file = new MemoryFile()
    this.files.set(name, file)
    return file
  }

  open(name: string): DiskFile {
    return this.files.get(name) ?? new UnsyncedFile(fs.openSync(path.join(this.label, name), 'r'), NO_SPARE)
  }

  sizeOf(name: string): number {
    if (!this.files.has(name)) return 0
    return (this.files.get(name) ?? fs.statSync(path.join(this.label, name))).size
  }

  remove(name: string): void {
    this.files.delete(name)
  }

  async fsync(): Promise<void> {}

  fsyncSync(): void {}

  space(): DiskSpace {
    return ROOM
  }

  /** LMDB writes to a lock file beside the database, so it is shown the database in another folder. */
  openBackend(): RawBackend {
    if (this.rebuilt) return this.rebuilt
    const database = path.join(this.label, DATABASE)
    // LMDB would crash on a database that it cannot open or has yet to make.
    if (this.sizeOf(DATABASE) === 0) return new MemoryBackend()
    fs.accessSync(database, fs.constants.R_OK)
    const folder = makeScratchFolder()
    try {
      const link = path.join(folder, DATABASE)
      fs.symlinkSync(database, link)
      return new MemoryBackend(new LmdbBackend(link, NO_SPARE, { readOnly: true }))
    } finally {
      fs.rmSync(folder, { recursive: true })
    }
  }

  rebuildBackend(fill: (fresh: RawBackend) => void): RawBackend {
    const fresh = new MemoryBackend()
    fill(fresh)
    return (this.rebuilt = fresh)
  }
}

/** In memory if it can be, since the temporary folder may be on the disk that is full. */
function makeScratchFolder(): string {
  try {
    return fs.mkdtempSync('/dev/shm/bbfs-')
  } catch {
    return fs.mkdtempSync(path.join(tmpdir(), 'bbfs-'))
  }
}

/** Some read-only file systems refuse to fsync. */
class UnsyncedFile extends RealFile {
  override async fsync(): Promise<void> {}

  override fsyncSync(): void {}
}

class MemoryFile implements DiskFile {
  size = 0
  private bytes = Buffer.alloc(0)

  append(data: Buffer): void {
    const size = this.size + data.length
    if (size > this.bytes.length) this.bytes = Buffer.concat([this.bytes], 2 * size)
    this.size += data.copy(this.bytes, this.size)
  }

  async appendInBackground(parts: readonly Buffer[]): Promise<void> {
    for (const part of parts) this.append(part)
  }

  read(target: Buffer, position: number): number {
    return this.bytes.subarray(position, this.size).copy(target)
  }

  async fsync(): Promise<void> {}

  fsyncSync(): void {}

  close(): void {}
}
