import { constants } from 'node:fs'
import { FileError } from '../../../base/errors.js'
import type {
  Attributes,
  Eventually,
  FileSystem,
  Listed,
  Location,
  NodeId,
} from '../../../files/file-system.js'
import { MAX_NAME_BYTES, type Name } from '../../../model/ids.js'
import { Errno, FIRST_PLACEHOLDER_NODE, Opcode, type Operations, type Request } from '../kernel/protocol.js'
import { EMPTY, ENTRY_BYTES, entryReply, writeEntry, writeU64, zeroed } from '../kernel/replies.js'
import type { Context } from './context.js'

const NO_REPLACE = 1
const DOT_ENTRIES = 2
const NAME_OFFSET = 24

/** Looking up, forgetting, making, removing and renaming. */
export function nameOperations({ fs, invalidator, entrySeconds }: Context): Operations {
  function entry(request: Request, offset: number, find: (at: Location) => Attributes | undefined): Buffer {
    const at = request.location(offset)
    // The kernel lets longer names through, and looks each one up before any other use.
    if (at.name.length > MAX_NAME_BYTES) throw new FileError('ENAMETOOLONG')
    return entryReply(find(at), entrySeconds(at))
  }

  function rename(request: Request, namesAt: number, replace: boolean): Eventually<Buffer> {
    const { from, to } = request.renameLocations(namesAt)
    const finish = (): Buffer => {
      invalidator.followRename(from, to)
      return EMPTY
    }
    const renamed = fs.rename(from, to, { replace })
    return renamed instanceof Promise ? renamed.then(finish) : finish()
  }

  function forget(node: NodeId, references: number): undefined {
    if (node < FIRST_PLACEHOLDER_NODE) fs.forget(node, references)
  }

  return {
    [Opcode.forget]: (request) => forget(request.node, request.u64(0)),
    [Opcode.batchForget]: (request): undefined => {
      const end = 8 + request.u32(0) * 16
      for (let at = 8; at < end; at += 16) forget(request.u64(at), request.u64(at + 8))
    },
    [Opcode.lookup]: (request) => entry(request, 0, (at) => fs.lookup(at.parent, at.name)),
    [Opcode.mknod]: (request) =>
      entry(request, 16, (at) => fs.make(at.parent, at.name, request.u32(0), request.u32(4))),
    [Opcode.mkdir]: (request) =>
      entry(request, 8, (at) => fs.make(at.parent, at.name, constants.S_IFDIR | request.u32(0), 0)),
    [Opcode.symlink]: (request) =>
      entry(request, 0, (at) =>
        fs.symlink(at.parent, at.name, Buffer.from(request.name(at.name.length + 1), 'latin1')),
      ),
    [Opcode.readlink]: (request) => fs.readLink(request.node),
    [Opcode.link]: () => Errno.EPERM,
    [Opcode.unlink]: (request) => {
      fs.unlink(request.node, request.name(0))
      return EMPTY
    },
    [Opcode.rmdir]: (request) => {
      fs.removeFolder(request.node, request.name(0))
      return EMPTY
    },
    [Opcode.rename]: (request) => rename(request, 8, true),
    [Opcode.rename2]: (request) => {
      const flags = request.u32(8)
      return (flags & ~NO_REPLACE) === 0 ? rename(request, 16, flags === 0) : Errno.EINVAL
    },
  }
}

/** One pass over a folder. It keeps what it has listed, because a reader may seek back to any position. */
class Listing {
  private readonly entries: Listed[]
  readonly rest: Iterator<Listed>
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
}

export function folderOperations({ fs, entrySeconds }: Context): Operations {
  const listings = new Map<number, Listing>()
  let lastHandle = 0

  function close(handle: number): void {
    listings.get(handle)?.rest.return?.()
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
