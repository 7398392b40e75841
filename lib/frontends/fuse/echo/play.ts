import * as fs from 'node:fs'
import type { Name } from '../../../model/ids.js'
import { CUE_ACCEPTED, type Echo, type Path, type Script } from './script.js'

const { O_CREAT, O_DIRECTORY, O_EXCL, O_NOFOLLOW, O_NONBLOCK, O_WRONLY } = fs.constants
const O_PATH = 0o10000000

/**
 * Runs in the player. Every call is synchronous, because the daemon knows the player by its main thread's id.
 * Every path starts at a descriptor that is known to be on the mount, and none follows a symlink.
 */
export function play(mountpoint: string, script: Script): void {
  const root = fs.openSync(mountpoint, O_PATH | O_DIRECTORY)
  try {
    for (const [index, echo] of script.echoes.entries()) {
      if (!giveCue(root, script.cue + String(index))) return
      new Scene(root).play(echo, script.cue)
    }
  } finally {
    fs.closeSync(root)
  }
}

function giveCue(root: number, cue: string): boolean {
  try {
    fs.lstatSync(inside(root, cue))
    return false
  } catch (error) {
    return (error as NodeJS.ErrnoException).code === CUE_ACCEPTED
  }
}

function inside(folder: number, name: string): Buffer {
  return Buffer.from(`/proc/self/fd/${String(folder)}/${name}`, 'latin1')
}

/** One echo, and the descriptors that it opens. */
class Scene {
  private readonly opened: number[] = []

  constructor(private readonly root: number) {}

  play(echo: Echo<Path>, endCue: string): void {
    attempt(() => {
      const path = this.reach(echo.at)
      const acted = attempt(() => {
        this.act(echo, path)
      })
      // The old name has been taken again, or the new one is gone. Half of the move may still be true.
      if (!acted && echo.type === 'move') {
        attempt(() => {
          this.act({ ...echo, type: 'create' }, path)
        })
        attempt(() => {
          this.act({ ...echo, type: 'delete' }, this.reach(echo.from))
        })
      }
      // A process that works in the folder has no path until the folder's name is looked up in earnest.
      if (echo.folder && echo.type !== 'delete' && giveCue(this.root, endCue)) fs.lstatSync(path)
    })
    for (const fd of this.opened) fs.closeSync(fd)
  }

  private act(echo: Echo<Path>, path: Buffer): void {
    switch (echo.type) {
      case 'create':
        if (echo.folder) fs.mkdirSync(path)
        else this.open(path, O_WRONLY | O_CREAT | O_EXCL)
        break
      case 'delete':
        if (echo.folder) fs.rmdirSync(path)
        else fs.unlinkSync(path)
        break
      case 'move':
        fs.renameSync(this.reach(echo.from), path)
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

/** The tree may have changed again, so any step of an echo may be refused. */
export function attempt(step: () => void): boolean {
  try {
    step()
    return true
  } catch {
    return false
  }
}
