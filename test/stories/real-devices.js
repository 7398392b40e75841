/** Runs stories on real daemons and mounts. */
import * as fs from 'node:fs/promises'
import { join, relative } from 'node:path'
import { nameFromText } from '../../dist/model/ids.js'
import { settle } from '../e2e/harness.js'
import { Folder, sceneOf } from './folder.js'

let folders = 0

/**
 * Daemons are slow to start and to reconnect, so the stories run side by side, each in a folder of its own.
 * `part` and `meet` return once every running story has called them, and all must ask for the same devices.
 * The devices must be linked and connected, and are so again at the end.
 */
export async function runOnRealDevices(t, devices, stories) {
  let connected = devices
  const connect = async (wanted) => {
    if (wanted.length === 0) await settle(...connected)
    const tell = (method, some) => Promise.all(some.map((device) => device.call(method)))
    await tell(
      'pause',
      connected.filter((device) => !wanted.includes(device)),
    )
    await tell(
      'resume',
      wanted.filter((device) => !connected.includes(device)),
    )
    connected = wanted
    if (wanted.length > 0) await settle(...wanted)
  }

  const entries = Object.entries(stories).map(([name, story]) => [name, story, `story-${folders++}`])
  for (const [, , folder] of entries) await fs.mkdir(devices[0].path(folder))
  await settle(...devices)

  const barrier = new Barrier(entries.length, (names) =>
    connect(devices.filter(({ name }) => names.includes(name))),
  )
  t.jobs = entries.length
  await Promise.all(
    entries.map(([name, story, folder]) => {
      const all = devices.map((device) => new RealFolder(device, folder))
      const scene = sceneOf(all, (names) => barrier.wait(names))
      return t.test(name, { buffered: true }, (t) => story(t, scene).finally(() => barrier.leave()))
    }),
  )
  t.jobs = 1
  await connect(devices)
}

function typeOf(entry) {
  if (entry.isDirectory()) return 'folder'
  if (entry.isSymbolicLink()) return 'symlink'
  return entry.isFile() ? 'file' : 'special'
}

class RealFolder extends Folder {
  constructor(device, folder) {
    super(device.name)
    Object.assign(this, { device, folder })
  }

  /** Only a real folder has this and `sh`. */
  path(path) {
    return this.device.path(this.folder, path)
  }

  sh(script, ...args) {
    return this.device.sh(`cd ${this.folder}\n${script}`, ...args)
  }

  async entries(path) {
    const entries = await fs.readdir(this.path(path), { withFileTypes: true })
    return entries.map((entry) => ({ name: entry.name, type: typeOf(entry) }))
  }

  makeFolder = (path) => fs.mkdir(this.path(path), { recursive: true })
  writeFile = (path, data) => fs.writeFile(this.path(path), data)
  read = (path) => fs.readFile(this.path(path), 'utf8')
  move = (from, to) => fs.rename(this.path(from), this.path(to))
  removeTree = (path) => this.sh('rm -r "$1"', path)
  symlink = (target, path) => fs.symlink(target, this.path(path))
  readLink = (path) => fs.readlink(this.path(path))

  async open(path, flags) {
    const handle = await fs.open(this.path(path), flags)
    return {
      async read() {
        const { buffer, bytesRead } = await handle.read({ position: 0 })
        return buffer.toString('utf8', 0, bytesRead)
      },
      write: (text, offset) => handle.write(text, offset),
      size: async () => (await handle.stat()).size,
      sync: () => handle.sync(),
      close: () => handle.close(),
    }
  }

  call(method, path = '', args = {}) {
    return this.device.call(method, { path: nameFromText(join(this.folder, path)).split('/'), ...args })
  }

  async conflicts() {
    const all = await this.device.json('conflicts')
    const inside = all.filter(({ path }) => path.startsWith(`${this.folder}/`))
    return inside.map((conflict) => ({ ...conflict, path: relative(this.folder, conflict.path) }))
  }

  resolve = (path, how, version) => this.device.run('resolve', this.path(path), `--${how}`, version)
  cat = (path, version) => this.device.run('cat', this.path(path), '--version', version)
}

/** Runs `action` whenever all who are left are waiting, with the names that they asked for. */
class Barrier {
  #waiting = []

  constructor(parties, action) {
    Object.assign(this, { parties, action })
  }

  async wait(names) {
    if (this.#waiting.some((other) => other.names.join() !== names.join()))
      throw new Error('Stories that run side by side must part and meet alike')
    await new Promise((resolve) => {
      this.#waiting.push({ names, resolve })
      this.#check()
    })
  }

  leave() {
    this.parties--
    this.#check()
  }

  #check() {
    if (this.parties === 0 || this.#waiting.length < this.parties) return
    const done = this.action(this.#waiting[0].names)
    for (const { resolve } of this.#waiting.splice(0)) resolve(done)
  }
}
