import { randomBytes } from 'node:crypto'
import { constants } from 'node:fs'
import {
  locationKey,
  ROOT_NODE,
  type Attributes,
  type FileSystem,
  type Location,
  type NodeId,
} from '../../../files/file-system.js'
import { Errno, FIRST_PLACEHOLDER_NODE, Opcode, type Operation, type Request } from '../kernel/protocol.js'
import { attributesReply, createReply, EMPTY, entryReply, openReply } from '../kernel/replies.js'
import { locationsOf, MARKER_ACCEPTED, type InotifyEvent } from './events.js'

/**
 * These requests are served as they are for any process. The helper never gets a handle on a real file, so a write
 * with its pid is the kernel saving another program's mapped pages. Refusing it would lose them.
 */
const ORDINARY: ReadonlySet<number> = new Set([
  Opcode.getattr,
  Opcode.getxattr,
  Opcode.forget,
  Opcode.batchForget,
  Opcode.read,
  Opcode.write,
  Opcode.release,
])

/**
 * Answers the helper as if the change that it replays had not happened yet, so that its call succeeds. The kernel may
 * not cache the names in these answers, so every other process asks for itself and gets the real one.
 */
export class HelperResponder {
  readonly marker = `.bbfs-${randomBytes(16).toString('hex')}-`
  private events: readonly InotifyEvent[] = []
  private current?: InotifyEvent
  /** The names of the current event for which the kernel was given a fake answer. */
  private readonly faked = new Set<string>()

  constructor(private readonly fs: Pick<FileSystem, 'lookup' | 'forget' | 'attributes' | 'pathOf'>) {}

  expect(events: readonly InotifyEvent[]): void {
    this.events = events
    this.current = undefined
  }

  answer(request: Request, ordinary: Operation): ReturnType<Operation> {
    if (ORDINARY.has(request.opcode)) return ordinary(request)
    switch (request.opcode) {
      case Opcode.lookup:
        return this.lookup(request.location(0)) ?? ordinary(request)
      case Opcode.setattr:
        return attributesReply(this.fs.attributes(request.node))
      case Opcode.create:
        return this.appears(request.location(16)) ? createReply(newPlaceholder(false), 0, 0) : Errno.EPERM
      case Opcode.mkdir:
        return this.appears(request.location(8)) ? entryReply(newPlaceholder(true), 0) : Errno.EPERM
      case Opcode.unlink:
      case Opcode.rmdir:
        return this.vanishes(request.location(0)) ? EMPTY : Errno.EPERM
      case Opcode.rename: {
        const { from, to } = request.renameLocations(8)
        return this.vanishes(from) && this.appears(to) ? EMPTY : Errno.EPERM
      }
      default:
        return Errno.EPERM
    }
  }

  private lookup(at: Location): Buffer | number | undefined {
    if (at.parent === ROOT_NODE && at.name.startsWith(this.marker)) {
      const ended = at.name === this.marker ? this.current : undefined
      this.current = this.events[parseInt(at.name.slice(this.marker.length))]
      this.faked.clear()
      // The kernel would keep a folder that the helper looked up, and all that arrives in it would be replayed too.
      // So the helper may look up only a folder that the kernel holds already.
      return ended && !this.isHeldFolder(ended.at) ? Errno.ENOENT : Errno[MARKER_ACCEPTED]
    }
    const event = this.current
    const key = locationKey(at)
    if (event === undefined || event.type === 'touch') return undefined
    if (!locationsOf(event).some((place) => locationKey(place) === key)) return undefined
    if (event.type === 'modify' && !this.peek(at)) return Errno.ENOENT
    this.faked.add(key)
    const absent = event.type === 'create' || (event.type === 'move' && key === locationKey(event.at))
    return absent ? Errno.ENOENT : entryReply(newPlaceholder(event.folder), 0)
  }

  /** If a later change has undone the event, the call is refused. Otherwise a watcher's last event could be wrong. */
  private appears(at: Location): boolean {
    return this.faked.has(locationKey(at)) && !!this.peek(at)
  }

  private vanishes(at: Location): boolean {
    return this.faked.has(locationKey(at)) && !this.peek(at)
  }

  /** Whether the kernel holds this folder. If it does not, the node vanishes again with our own reference. */
  private isHeldFolder(at: Location): boolean {
    const found = this.peek(at)
    if (found === undefined) return false
    return (found.mode & constants.S_IFMT) === constants.S_IFDIR && this.fs.pathOf(found.node) !== undefined
  }

  /** Looks a name up, and keeps no reference to its node. */
  private peek(at: Location): Attributes | undefined {
    const found = this.fs.lookup(at.parent, at.name)
    if (found !== undefined) this.fs.forget(found.node, 1)
    return found
  }
}

let placeholdersMade = 0

/**
 * A placeholder is an empty node for the helper's calls to act on, so that they never touch a real file.
 * Ids are never reused, since the kernel remembers that a node was removed. An odd id is a folder.
 */
function newPlaceholder(folder: boolean): Attributes {
  return placeholderAttributes(FIRST_PLACEHOLDER_NODE + 2 * placeholdersMade++ + Number(folder))
}

export function answerForPlaceholder(request: Request): Buffer | number | undefined {
  switch (request.opcode) {
    case Opcode.getattr:
    case Opcode.setattr:
      return attributesReply(placeholderAttributes(request.node))
    case Opcode.open:
      return openReply(0)
    case Opcode.flush:
    case Opcode.release:
      return EMPTY
    case Opcode.forget:
      return undefined
    default:
      return Errno.EOPNOTSUPP
  }
}

function placeholderAttributes(node: NodeId): Attributes {
  const mode = node % 2 === 1 ? constants.S_IFDIR | 0o700 : constants.S_IFREG | 0o600
  return { node, inode: node, mode, size: 0, links: 1, rdev: 0, mtime: 0n, ctime: 0n }
}
