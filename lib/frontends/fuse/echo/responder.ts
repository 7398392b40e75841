import { randomBytes } from 'node:crypto'
import { constants } from 'node:fs'
import { ROOT_NODE, type FileSystem, type Location } from '../../../files/file-system.js'
import { Errno } from '../errno.js'
import { renameLocations } from '../operations/names.js'
import { Opcode } from '../protocol.js'
import { attributesReply, createReply, EMPTY, entryReply } from '../replies.js'
import { locationKey, type Operation, type Request } from '../request.js'
import { newPhantom } from './phantoms.js'
import { CUE_ACCEPTED, placesOf, type Echo } from './script.js'

/**
 * Served as for anyone. The player never gets a handle on a real file, so a write in its name is the kernel
 * saving somebody's mapped pages, and refusing it would lose them.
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
 * Answers the player with a pretence in which the change has yet to happen. No name in these answers may be
 * cached, so every other process asks for itself and is told the truth.
 */
export class EchoResponder {
  readonly cue = `.bbfs-${randomBytes(16).toString('hex')}-`
  private echoes: readonly Echo[] = []
  private current?: Echo
  /** The names of the current echo for which the kernel holds our pretence, not a real entry. */
  private readonly pretended = new Set<string>()

  constructor(private readonly fs: Pick<FileSystem, 'lookup' | 'forget' | 'attributes' | 'pathOf'>) {}

  expect(echoes: readonly Echo[]): void {
    this.echoes = echoes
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
        return this.appears(request.location(16)) ? createReply(newPhantom(false), 0, 0) : Errno.EPERM
      case Opcode.mkdir:
        return this.appears(request.location(8)) ? entryReply(newPhantom(true), 0) : Errno.EPERM
      case Opcode.unlink:
      case Opcode.rmdir:
        return this.vanishes(request.location(0)) ? EMPTY : Errno.EPERM
      case Opcode.rename: {
        const { from, to } = renameLocations(request, 8)
        return this.vanishes(from) && this.appears(to) ? EMPTY : Errno.EPERM
      }
      default:
        return Errno.EPERM
    }
  }

  private lookup(at: Location): Buffer | number | undefined {
    if (at.parent === ROOT_NODE && at.name.startsWith(this.cue)) {
      const ended = at.name === this.cue ? this.current : undefined
      this.current = this.echoes[parseInt(at.name.slice(this.cue.length))]
      this.pretended.clear()
      // A folder that the player looks up stays with the kernel, and then all that arrives in it is echoed too.
      return ended && !this.isHeldFolder(ended.at) ? Errno.ENOENT : Errno[CUE_ACCEPTED]
    }
    const echo = this.current
    const key = locationKey(at)
    if (echo === undefined || echo.type === 'touch') return undefined
    if (!placesOf(echo).some((place) => locationKey(place) === key)) return undefined
    if (echo.type === 'modify' && !this.exists(at)) return Errno.ENOENT
    this.pretended.add(key)
    const absent = echo.type === 'create' || (echo.type === 'move' && key === locationKey(echo.at))
    return absent ? Errno.ENOENT : entryReply(newPhantom(echo.folder), 0)
  }

  /** An echo that a later change has made untrue is refused, lest it be a watcher's last word on the name. */
  private appears(at: Location): boolean {
    return this.pretended.has(locationKey(at)) && this.exists(at)
  }

  private vanishes(at: Location): boolean {
    return this.pretended.has(locationKey(at)) && !this.exists(at)
  }

  /** Only a node that outlasts a lookup of ours still has a path. */
  private isHeldFolder(at: Location): boolean {
    const found = this.fs.lookup(at.parent, at.name)
    if (found === undefined) return false
    this.fs.forget(found.node, 1)
    return (found.mode & constants.S_IFMT) === constants.S_IFDIR && this.fs.pathOf(found.node) !== undefined
  }

  private exists(at: Location): boolean {
    const found = this.fs.lookup(at.parent, at.name)
    if (found !== undefined) this.fs.forget(found.node, 1)
    return found !== undefined
  }
}
