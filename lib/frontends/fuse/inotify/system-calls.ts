import * as fs from 'node:fs'
import type { Name } from '../../../model/ids.js'
import { MARKER_ACCEPTED, type Batch, type InotifyEvent, type Path } from './events.js'

const { O_CREAT, O_DIRECTORY, O_EXCL, O_NOFOLLOW, O_NONBLOCK, O_WRONLY } = fs.constants
const O_PATH = 0o10000000

/**
 * Runs in the helper. Every call is synchronous, because the daemon recognises the helper by its main thread's id.
 * Every path starts at a descriptor that is known to be on the mount, and none follows a symlink.
 */
export function replay(mountpoint: string, batch: Batch): void {
  const root = fs.openSync(mountpoint, O_PATH | O_DIRECTORY)
  try {
    for (const [index, event] of batch.events.entries()) {
      if (!lookUpMarker(root, batch.marker + String(index))) return
      new EventCalls(root).replay(event, batch.marker)
    }
  } finally {
    fs.closeSync(root)
  }
}

function lookUpMarker(root: number, marker: string): boolean {
  try {
    fs.lstatSync(inside(root, marker))
    return false
  } catch (error) {
    return (error as NodeJS.ErrnoException).code === MARKER_ACCEPTED
  }
}

function inside(folder: number, name: string): Buffer {
  return Buffer.from(`/proc/self/fd/${String(folder)}/${name}`, 'latin1')
}

/** Makes the system calls of one event, and closes the descriptors that they open. */
class EventCalls {
  private readonly opened: number[] = []

  constructor(private readonly root: number) {}

  replay(event: InotifyEvent<Path>, endMarker: string): void {
    attempt(() => {
      const path = this.reach(event.at)
      const acted = attempt(() => this.act(event, path))
      // A move fails if its old name has been taken again or its new one is gone. The other half is still reported.
      if (!acted && event.type === 'move') {
        attempt(() => this.act({ ...event, type: 'create' }, path))
        attempt(() => this.act({ ...event, type: 'delete' }, this.reach(event.from)))
      }
      // The fake entry displaced the real one. `getcwd` inside the folder fails until its name is looked up again.
      if (event.folder && event.type !== 'delete' && lookUpMarker(this.root, endMarker)) fs.lstatSync(path)
    })
    for (const fd of this.opened) fs.closeSync(fd)
  }

  private act(event: InotifyEvent<Path>, path: Buffer): void {
    switch (event.type) {
      case 'create':
        if (event.folder) fs.mkdirSync(path)
        else this.open(path, O_WRONLY | O_CREAT | O_EXCL)
        break
      case 'delete':
        if (event.folder) fs.rmdirSync(path)
        else fs.unlinkSync(path)
        break
      case 'move':
        fs.renameSync(this.reach(event.from), path)
        break
      case 'modify':
        this.openPlainFile(path)
        break
      case 'touch':
        fs.utimesSync(`/proc/self/fd/${String(this.open(path, O_PATH))}`, 0, 0)
    }
  }

  /** Opening a FIFO or a device would have effects that the daemon is not asked about. */
  private openPlainFile(path: Buffer): void {
    const found = this.open(path, O_PATH)
    if (!fs.fstatSync(found).isFile()) return
    const fd = fs.openSync(`/proc/self/fd/${String(found)}`, O_WRONLY | O_NONBLOCK)
    this.opened.push(fd)
    fs.ftruncateSync(fd)
  }

  private reach({ folders, name }: Path): Buffer {
    const enter = (parent: number, folder: Name): number =>
      this.open(inside(parent, folder), O_PATH | O_DIRECTORY)
    return inside(folders.reduce(enter, this.root), name)
  }

  private open(path: Buffer, flags: number): number {
    const fd = fs.openSync(path, flags | O_NOFOLLOW)
    this.opened.push(fd)
    if (fs.fstatSync(fd).dev !== fs.fstatSync(this.root).dev) throw new Error('Another mount is in the way')
    return fd
  }
}

/** The tree may have changed again, so any step of a replay may be refused. */
export function attempt(step: () => void): boolean {
  try {
    step()
    return true
  } catch {
    return false
  }
}
