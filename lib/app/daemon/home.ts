import {
  chmodSync,
  constants,
  existsSync,
  mkdirSync,
  openSync,
  readdirSync,
  readFileSync,
  writeFileSync,
} from 'node:fs'
import { join } from 'node:path'
import { messageOf, UserError } from '../../base/errors.js'
import { checkFormat } from '../../db/format-marker.js'

const ENTRIES = {
  data: 'data',
  lock: 'daemon.lock',
  socket: 'control.sock',
  log: 'daemon.log',
  oldLog: 'daemon.log.1',
  mountpoint: 'mountpoint',
} as const

/** The folder that holds all of one device's state. */
export class Home {
  private descriptor: number | null = null

  /** `directory` is absolute. It need not exist. */
  constructor(readonly directory: string) {}

  path(entry: keyof typeof ENTRIES): string {
    return join(this.directory, ENTRIES[entry])
  }

  /** A socket's path may have 107 bytes at most, so it is reached through a descriptor of the home. */
  socketAddress(): string {
    this.descriptor ??= openSync(this.directory, constants.O_RDONLY | constants.O_DIRECTORY)
    return `/proc/self/fd/${this.descriptor}/${ENTRIES.socket}`
  }

  /** Refuses a newer release's home. Call before anything in it is touched. */
  checkFormat(): void {
    const data = this.path('data')
    if (existsSync(data)) checkFormat(readdirSync(data), data)
  }

  create(): void {
    try {
      mkdirSync(this.path('data'), { recursive: true, mode: 0o700 })
      chmodSync(this.path('data'), 0o700)
      // A folder that also holds other things keeps the mode that its owner gave it.
      const ours: string[] = Object.values(ENTRIES)
      if (readdirSync(this.directory).every((name) => ours.includes(name))) chmodSync(this.directory, 0o700)
    } catch (error) {
      throw new UserError(
        `Cannot use ${this.directory} as the home (${messageOf(error)}). Give --home a folder that you can write to.`,
      )
    }
  }

  lastMountpoint(): string | null {
    try {
      return readFileSync(this.path('mountpoint'), 'utf8') || null
    } catch {
      return null
    }
  }

  rememberMountpoint(mountpoint: string): void {
    if (mountpoint !== this.lastMountpoint())
      writeFileSync(this.path('mountpoint'), mountpoint, { mode: 0o600 })
  }
}
