/**
 * The helper process. It replays each batch that the daemon sends, and reports when it is done.
 * Every call is synchronous, because the daemon recognises the helper by its main thread's id.
 * Every path starts at a descriptor that is known to be on the mount, and none follows a symlink.
 */
import * as fs from 'node:fs'
import { Worker } from 'node:worker_threads'
import type { Name } from '../../../model/ids.js'
import { MARKER_ACCEPTED, type Batch, type HelperOptions, type InotifyEvent, type Path } from './events.js'

const { O_CREAT, O_DIRECTORY, O_EXCL, O_NOFOLLOW, O_NONBLOCK, O_WRONLY } = fs.constants
const O_PATH = 0o10000000
/** The descriptors that the calls of the present event have opened. */
const opened: number[] = []
const options = JSON.parse(process.argv[2] ?? '') as HelperOptions

// The watchdog has a thread of its own, since this one may be waiting for the mount when the daemon dies.
new Worker(new URL('watchdog-main.js', import.meta.url), { workerData: options }).unref()

process.on('message', (batch: Batch) => {
  attempt(() => replay(options.mount.path, batch))
  process.send?.('done', () => undefined)
})

function replay(mountpoint: string, batch: Batch): void {
  const root = fs.openSync(mountpoint, O_PATH | O_DIRECTORY)
  try {
    for (const [index, event] of batch.events.entries()) {
      if (!lookUpMarker(root, batch.marker + String(index))) return
      attempt(() => replayEvent(root, event, batch.marker))
      for (const fd of opened.splice(0)) fs.closeSync(fd)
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

function replayEvent(root: number, event: InotifyEvent<Path>, endMarker: string): void {
  const path = reach(root, event.at)
  const acted = attempt(() => act(root, event, path))
  // A move fails if its old name has been taken again or its new one is gone. The other half is still reported.
  if (!acted && event.type === 'move') {
    attempt(() => act(root, { ...event, type: 'create' }, path))
    attempt(() => act(root, { ...event, type: 'delete' }, reach(root, event.from)))
  }
  // The fake entry displaced the real one. `getcwd` inside the folder fails until its name is looked up again.
  if (event.folder && event.type !== 'delete' && lookUpMarker(root, endMarker)) fs.lstatSync(path)
}

function act(root: number, event: InotifyEvent<Path>, path: Buffer): void {
  switch (event.type) {
    case 'create':
      if (event.folder) fs.mkdirSync(path)
      else open(root, path, O_WRONLY | O_CREAT | O_EXCL)
      break
    case 'delete':
      if (event.folder) fs.rmdirSync(path)
      else fs.unlinkSync(path)
      break
    case 'move':
      fs.renameSync(reach(root, event.from), path)
      break
    case 'modify':
      openPlainFile(root, path)
      break
    case 'touch':
      fs.utimesSync(`/proc/self/fd/${String(open(root, path, O_PATH))}`, 0, 0)
  }
}

/** Opening a FIFO or a device would have effects that the daemon is not asked about. */
function openPlainFile(root: number, path: Buffer): void {
  const found = open(root, path, O_PATH)
  if (!fs.fstatSync(found).isFile()) return
  const fd = fs.openSync(`/proc/self/fd/${String(found)}`, O_WRONLY | O_NONBLOCK)
  opened.push(fd)
  fs.ftruncateSync(fd)
}

function reach(root: number, { folders, name }: Path): Buffer {
  const enter = (parent: number, folder: Name): number =>
    open(root, inside(parent, folder), O_PATH | O_DIRECTORY)
  return inside(folders.reduce(enter, root), name)
}

function open(root: number, path: Buffer, flags: number): number {
  const fd = fs.openSync(path, flags | O_NOFOLLOW)
  opened.push(fd)
  if (fs.fstatSync(fd).dev !== fs.fstatSync(root).dev) throw new Error('Another mount is in the way')
  return fd
}

/** The tree may have changed again, so any step of a replay may be refused. */
function attempt(step: () => void): boolean {
  try {
    step()
    return true
  } catch {
    return false
  }
}
