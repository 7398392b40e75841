/** Runs stories on simulated devices. */
import assert from 'node:assert/strict'
import { constants } from 'node:fs'
import { basename, dirname } from 'node:path'
import { nameFromText as bytes, nameToText } from '../../dist/model/ids.js'
import { checkSameCommitsSameState, checkTree } from '../sim/checks.js'
import { World } from '../sim/world.js'
import { Folder, sceneOf } from './folder.js'

const { O_RDONLY, O_RDWR, O_WRONLY, S_IFMT, S_IFDIR, S_IFLNK, S_IFREG } = constants
const FLAGS = { r: O_RDONLY, 'r+': O_RDWR, a: O_WRONLY }
const TYPES = { [S_IFDIR]: 'folder', [S_IFLNK]: 'symlink', [S_IFREG]: 'file' }

/**
 * A world of its own for one story, which plays at the top of the mount. Whenever devices have synced, their
 * invariants are checked, and they must have one version of the store.
 */
export async function simulatedScene(names, seed = 1) {
  const world = await World.linked(seed, names)
  const states = new Map()
  let connected = world.machines
  const settle = async () => {
    await world.quiet()
    for (const machine of connected) await machine.call('wait')
    await world.quiet()
    for (const machine of connected) {
      checkTree(machine)
      checkSameCommitsSameState(machine, states)
    }
    const versions = new Set(connected.map(({ api }) => api.status().stores[0].version))
    assert.equal(versions.size, 1, 'the devices have one version')
  }
  const connect = async (wanted) => {
    if (wanted.length === 0) await settle()
    connected = world.machines.filter(({ name }) => wanted.includes(name))
    world.partition(connected)
    // Apart, enough time passes that nothing made so far looks like the middle of a save.
    await (wanted.length > 0 ? settle() : world.time.run(120_000))
  }
  return sceneOf(
    world.machines.map((machine) => new SimulatedFolder(machine)),
    connect,
  )
}

class SimulatedFolder extends Folder {
  constructor(machine) {
    super(machine.name)
    Object.assign(this, { machine, kernel: machine.kernel, fs: machine.kernel.fs })
  }

  /** Runs the world for as long as the file system makes its caller wait. */
  async #finish(result) {
    return result instanceof Promise ? this.machine.world.time.finish(result) : result
  }

  async entries(path) {
    return this.kernel.list(bytes(path)).map((name) => ({
      name: nameToText(name),
      type: TYPES[this.kernel.stat(`${bytes(path)}/${name}`).mode & S_IFMT] ?? 'special',
    }))
  }

  async makeFolder(path) {
    if (path.includes('/')) await this.makeFolder(dirname(path))
    if (!this.kernel.stat(bytes(path))) this.kernel.mkdir(bytes(path))
  }

  async writeFile(path, data) {
    const old = this.kernel.stat(bytes(path))
    if (old) await this.#finish(this.fs.beforeChanging(old.node, 'emptying'))
    this.kernel.write(bytes(path), data)
  }

  read = async (path) => String(await this.#finish(this.kernel.read(bytes(path))))
  move = async (from, to) => this.#finish(this.kernel.rename(bytes(from), bytes(to)))
  removeTree = async (path) => this.kernel.removeTree(bytes(path))
  readLink = async (path) => String(this.fs.readLink(this.kernel.nodeOf(bytes(path))))

  async symlink(target, path) {
    const parent = this.kernel.nodeOf(path.includes('/') ? bytes(dirname(path)) : '')
    this.fs.symlink(parent, bytes(basename(path)), Buffer.from(target))
  }

  async open(path, flags) {
    const { fs } = this
    const { node, handle } = this.kernel.open(bytes(path), FLAGS[flags])
    const size = () => fs.attributes(node).size
    return {
      read: async () => String(await this.#finish(fs.read(handle, 0, size() + 1))),
      write: async (text, offset) => {
        await this.#finish(fs.beforeChanging(node))
        fs.write(handle, flags === 'a' ? size() : offset, Buffer.from(text))
      },
      size: async () => size(),
      sync: () => this.#finish(fs.sync(node)),
      close: async () => fs.release(handle),
    }
  }

  call = (method, path = '', args = {}) => this.machine.call(method, { path: bytes(path), ...args })
  conflicts = async () => this.machine.api.conflicts()
  resolve = (path, how, version) => this.call('resolve', path, { [how]: version })

  async cat(path, version) {
    const { data } = await this.call('read', path, { version, offset: 0 })
    return String(Buffer.from(data, 'base64'))
  }
}
