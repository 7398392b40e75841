import type { Eventually, Location, NodeId } from '../../../files/file-system.js'
import type { Name } from '../../../model/ids.js'

const HEADER_BYTES = 40

/** Returns the body of the reply, or a positive errno, or undefined for a request that takes no reply. */
export type Operation = (request: Request) => Eventually<Buffer> | number | undefined
export type Operations = Partial<Record<number, Operation>>

/**
 * One request from the kernel. Offsets count from the end of the header. The bytes are overwritten by the
 * next request, so an operation reads all it needs before it waits.
 */
export class Request {
  readonly opcode: number
  readonly id: number
  readonly node: NodeId
  /** The calling thread. */
  readonly pid: number

  constructor(private readonly buffer: Buffer) {
    this.opcode = buffer.readUInt32LE(4)
    this.id = this.u64(8 - HEADER_BYTES)
    this.node = this.u64(16 - HEADER_BYTES)
    this.pid = buffer.readUInt32LE(32)
  }

  u32(offset: number): number {
    return this.buffer.readUInt32LE(HEADER_BYTES + offset)
  }

  u64(offset: number): number {
    return this.u32(offset) + this.u32(offset + 4) * 2 ** 32
  }

  i64(offset: number): bigint {
    return this.buffer.readBigInt64LE(HEADER_BYTES + offset)
  }

  name(offset: number): Name {
    const start = HEADER_BYTES + offset
    return this.buffer.toString('latin1', start, this.buffer.indexOf(0, start)) as Name
  }

  /** The name at `offset`, in the folder that the request is about. */
  location(offset: number): Location {
    return { parent: this.node, name: this.name(offset) }
  }

  /** The old and new names of a rename, which start at `offset`. */
  renameLocations(offset: number): { from: Location; to: Location } {
    const from = this.location(offset)
    return { from, to: { parent: this.u64(0), name: this.name(offset + from.name.length + 1) } }
  }

  /** Returns a view into the request, not a copy. */
  bytes(offset: number, length: number): Buffer {
    return this.buffer.subarray(HEADER_BYTES + offset, HEADER_BYTES + offset + length)
  }

  copy(): Request {
    return new Request(Buffer.from(this.buffer.subarray(0, this.buffer.readUInt32LE(0))))
  }
}
