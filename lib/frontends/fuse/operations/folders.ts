import { constants } from 'node:fs'
import type { FileSystem, Listed, NodeId } from '../../../files/file-system.js'
import type { Name } from '../../../model/ids.js'
import { Opcode } from '../kernel/protocol.js'
import { EMPTY, ENTRY_BYTES, writeEntry, writeU64, zeroed } from '../kernel/replies.js'
import type { Operations, Request } from '../kernel/request.js'
import type { Context } from './context.js'

export const DOT_ENTRIES = 2

/** One pass over a folder. It keeps what it has listed, because a reader may seek back to any position. */
export class Listing {
  private readonly entries: Listed[]
  private readonly rest: Iterator<Listed>
  private failure?: { error: unknown }

  constructor(fs: FileSystem, node: NodeId) {
    this.entries = [
      { name: '.' as Name, inode: fs.attributes(node).inode, mode: constants.S_IFDIR },
      { name: '..' as Name, inode: fs.parentInode(node), mode: constants.S_IFDIR },
    ]
    this.rest = fs.list(node)
  }

  at(position: number): Listed | undefined {
    while (position >= this.entries.length) {
      // A generator that has thrown says it is done, which would pass for the end of the folder.
      if (this.failure !== undefined) throw this.failure.error
      try {
        const next = this.rest.next()
        if (next.done === true) return undefined
        this.entries.push(next.value)
      } catch (error) {
        this.failure = { error }
      }
    }
    return this.entries[position]
  }

  close(): void {
    this.rest.return?.()
  }
}

const NAME_OFFSET = 24

export function folderOperations({ fs, entrySeconds }: Context): Operations {
  const listings = new Map<number, Listing>()
  let lastHandle = 0

  function close(handle: number): void {
    listings.get(handle)?.close()
    listings.delete(handle)
  }

  /** Position 0 is a rewind, which must show the folder as it is now. */
  function listingFor(request: Request): Listing {
    const handle = request.u64(0)
    if (request.u64(8) === 0) close(handle)
    const listing = listings.get(handle) ?? new Listing(fs, request.node)
    listings.set(handle, listing)
    return listing
  }

  function read(request: Request, withAttributes: boolean): Buffer {
    const listing = listingFor(request)
    const reply = zeroed(request.u32(16))
    const prefix = withAttributes ? ENTRY_BYTES : 0
    let used = 0
    try {
      for (let position = request.u64(8); ; position++) {
        const listed = listing.at(position)
        if (listed === undefined) break
        const length = prefix + ((NAME_OFFSET + listed.name.length + 7) & ~7)
        // A lookup counts a reference, so it is made only for an entry that is sure to be sent.
        if (used + length > reply.length) break
        if (withAttributes && position >= DOT_ENTRIES) {
          const attributes = fs.lookup(request.node, listed.name)
          if (attributes === undefined) continue
          writeEntry(reply, used, attributes, entrySeconds({ parent: request.node, name: listed.name }))
        }
        writeListed(reply, used + prefix, listed, position + 1)
        used += length
      }
    } catch (error) {
      // The entries so far hold references and must reach the kernel. The next request meets the error again.
      if (used === 0) throw error
    }
    return reply.subarray(0, used)
  }

  return {
    [Opcode.opendir]: (request) => {
      const reply = zeroed(16)
      writeU64(reply, ++lastHandle, 0)
      return fs.beforeListing?.(request.node)?.then(() => reply) ?? reply
    },
    [Opcode.readdir]: (request) => read(request, false),
    [Opcode.readdirplus]: (request) => read(request, true),
    [Opcode.releasedir]: (request) => {
      close(request.u64(0))
      return EMPTY
    },
  }
}

function writeListed(reply: Buffer, at: number, listed: Listed, nextPosition: number): void {
  writeU64(reply, listed.inode, at)
  writeU64(reply, nextPosition, at + 8)
  reply.writeUInt32LE(listed.name.length, at + 16)
  reply.writeUInt32LE(listed.mode >> 12, at + 20)
  reply.write(listed.name, at + NAME_OFFSET, 'latin1')
}
