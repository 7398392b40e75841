import type { Eventually, FileSystem, HandleId } from '../vfs/file-system.js'
import { MAX_WRITE_BYTES } from './protocol.js'

/** So many reads in a row, each where the last ended, make the next one likely. */
const STREAK = 8

/**
 * Answers reads. In a sequential pass the kernel asks for the next range only once its reader has woken, so that
 * range is read and checked meanwhile.
 */
export class Reads {
  /** A reply that does not wait has been sent before anything else is read into this. */
  private readonly scratch = Buffer.allocUnsafeSlow(MAX_WRITE_BYTES)
  private next = { handle: 0, offset: 0, length: 0 }
  private streak = 0
  private prepared: Buffer | undefined

  constructor(private readonly fs: Pick<FileSystem, 'read' | 'busy'>) {}

  read(handle: HandleId, offset: number, length: number): Eventually<Buffer> {
    const { next, prepared, streak } = this
    this.forget()
    const expected = handle === next.handle && offset === next.offset && length === next.length
    const bytes = (expected && prepared) || this.fs.read(handle, offset, length, this.scratch)
    if (expected && !(bytes instanceof Promise) && bytes.length === length) this.streak = streak + 1
    this.next = { handle, offset: offset + length, length }
    return bytes
  }

  /** Call for every other request, since it may change the file. */
  forget(): void {
    this.prepared = undefined
    this.streak = 0
  }

  /** Call once a reply has been sent. */
  prepare(): void {
    if (this.streak < STREAK || this.prepared || this.fs.busy) return
    try {
      const bytes = this.fs.read(this.next.handle, this.next.offset, this.next.length, this.scratch)
      if (bytes instanceof Promise) bytes.catch(() => undefined)
      else this.prepared = bytes
    } catch {
      // The read itself meets the fault, if it comes.
    }
    if (!this.prepared) this.forget()
  }
}
