export interface DiskSpace {
  readonly totalBytes: number
  readonly freeBytes: number
}

/** An append-only file. What is appended survives the process at once, and power loss once fsynced. */
export interface DiskFile {
  readonly size: number
  /** If this throws, the file is as it was. */
  append(data: Buffer): void
  /**
   * Takes its room at once, so other appends may follow. Only an fsync that begins after it has resolved covers it.
   * If it rejects, that room holds anything.
   */
  appendInBackground(parts: readonly Buffer[]): Promise<void>
  /** Fills `target`, and returns how many bytes there were. */
  read(target: Buffer, position: number): number
  /** Covers what was appended before the call. The file may be closed meanwhile. */
  fsync(): Promise<void>
  fsyncSync(): void
  close(): void
}

/** An ordered map from Latin-1 keys to bytes. */
export interface Backend {
  /** The bytes are valid until the next call. */
  get(key: string): Buffer | undefined
  /** From `from` up to but without `to`. The caller finishes or returns the iterator before any write. */
  range(from: string, to: string): Iterator<[key: string, value: Buffer]>
  /** Applies encoded changes atomically and durably. One at a time. */
  write(batch: Buffer): Promise<void>
  /** Takes effect after a `write` that is under way. */
  writeSync(batch: Buffer): void
  close(): Promise<void>
}

/** The database as it lies on the disk. Its values are records (see records.ts), and may be damaged. */
export interface RawBackend extends Backend {
  /** The entry just below a key. The key may be present, if a layer above has deleted it. */
  before(key: string): [key: string, value: Buffer] | undefined
}

/** One process's hold on a flat directory. A file's creation or removal is durable after `fsync`. */
export interface Directory {
  /** How to name the place to a user. */
  readonly label: string
  /** Changes at each reboot, when writes that had no fsync may have been lost. */
  readonly bootId: string
  /** Whether all that is written stays in memory. */
  readonly readOnly?: boolean
  list(): string[]
  create(name: string): DiskFile
  /** For reading and fsyncing only. */
  open(name: string): DiskFile
  sizeOf(name: string): number
  /** A file that is already gone is no error. */
  remove(name: string): void
  fsync(): Promise<void>
  fsyncSync(): void
  space(): DiskSpace
  openBackend(): RawBackend
  /** Has `fill` write a new database, which then replaces the old one atomically. If `fill` throws, the old stays. */
  rebuildBackend(fill: (fresh: RawBackend) => void): RawBackend
}

/** All that storage needs of a machine. The caller must ensure that only one process attaches at a time. */
export interface Disk {
  attach(): Directory
}

export function readWhole(directory: Directory, name: string, offset = 0): Buffer {
  const file = directory.open(name)
  try {
    const bytes = Buffer.allocUnsafe(Math.max(0, file.size - offset))
    return bytes.subarray(0, file.read(bytes, offset))
  } finally {
    file.close()
  }
}
