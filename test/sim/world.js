/** Whole production devices on a simulated network, clock and disk. */
import { openDevice } from '../../dist/engine/device.js'
import { keyPairFrom } from '../../dist/model/signatures.js'
import { openStorage } from '../../dist/engine/open-storage.js'
import { MemoryDisk } from '../support/memory-disk.js'
import { isFolder, Kernel } from './kernel.js'
import { Random } from './random.js'
import { Time } from './time.js'
import { Wires } from './wires.js'

export const CALL = { signal: new AbortController().signal, progress() {} }
const QUIET_MS = 25_000

export const pathOf = (text) => text.split('/').filter(Boolean)

export class Machine {
  /** The methods of the control API that have been called. */
  calls = []
  /** What the device logged as a fault of its own. */
  faults = []

  constructor(world, name, skewMs) {
    const { time, random } = world
    Object.assign(this, { world, name, skewMs, random: random.fork(name) })
    const fsync = () => new Promise((resolve) => time.at(time.now + this.random.below(8), resolve))
    this.disk = new MemoryDisk({ latency: fsync })
  }

  async start() {
    const { time, wires } = this.world
    const clock = (this.clock = time.clock(this.skewMs))
    const warn = (message, error) =>
      error && this.clock === clock && this.faults.push(`${message}: ${error.stack}`)
    const env = { clock, random: this.random.bytes, log: { info() {}, warn } }
    this.storage = openStorage(this.disk, env)
    this.device = await time.finish(
      openDevice({
        storage: this.storage,
        env,
        defaultName: this.name,
        userName: `user of ${this.name}`,
        server: this.server,
        snapshotEvery: this.world.snapshotEvery,
        mountpoint: null,
        openNetwork: (seed) => wires.attach(this.name, keyPairFrom(seed).publicKey, clock),
        settled: async () => {},
      }),
    )
    this.api = this.device.api
    this.replica = this.device.replica
    this.kernel = new Kernel(this.device.mounted)
    this.world.onStart(this)
    this.device.start()
  }

  async crash(options) {
    this.kill(options)
    await this.start()
  }

  /**
   * Saves the machine as a hypervisor does, and returns a function that reverts it. A daemon's heap cannot be copied, so
   * it is started anew and given back what makes it repeat itself: its lanes and its random numbers.
   */
  save() {
    const { lanes, randomBytes, drawn } = this.replica.author
    const [disk, ticks, rewind] = [this.disk.copy(), lanes.dump(), this.random.mark()]
    return async () => {
      this.kill()
      this.disk = disk.copy()
      await this.start()
      Object.assign(this.replica.author, { randomBytes, drawn }).lanes.load(ticks)
      rewind()
    }
  }

  kill({ power = false } = {}) {
    this.clock.kill()
    this.clock = undefined
    this.world.wires.detach(this.name)
    if (power) this.disk.losePower(this.random.bytes)
    else this.disk.crash()
  }

  /** Calls the control API and runs the world until it answers. */
  call(method, args = {}) {
    this.calls.push(method)
    const path = typeof args.path === 'string' ? pathOf(args.path) : args.path
    return this.world.time.finish(this.api[method]({ ...args, path }, CALL))
  }

  publish() {
    return this.world.time.finish(this.device.fs.publish())
  }

  async read(path) {
    return (await this.world.time.finish(this.kernel.read(path))).toString('latin1')
  }

  row(path) {
    return this.replica.entries.along(pathOf(path)).at(-1).row
  }

  /** By path: null for a folder, a file's text, or the sorted texts of its branches. Views are left out. */
  async tree({ partly = false } = {}) {
    const read = (path) =>
      this.read(path).catch((error) => (partly && error.code === 'EIO' ? '' : Promise.reject(error)))
    const conflicts = new Map(
      this.api.conflicts().map(({ path, branches }) => [path, branches.map((it) => it.file)]),
    )
    const views = new Set([...conflicts].flatMap(([path, files]) => files.filter((file) => file !== path)))
    const tree = {}
    for (const entry of this.kernel.walk()) {
      const { path } = entry
      if (views.has(path)) continue
      if (isFolder(entry)) tree[path] = null
      else if (!conflicts.has(path)) tree[path] = await read(path)
      else {
        tree[path] = []
        for (const file of conflicts.get(path)) tree[path].push(await read(file))
        tree[path].sort()
      }
    }
    return tree
  }
}

export class World {
  machines = []
  /** Called with each machine whose daemon has started. */
  onStart = () => {}

  constructor(seed) {
    this.random = new Random(seed)
    // Some seeds make snapshots all the time.
    this.snapshotEvery = seed % 3 === 0 ? 6 : undefined
    this.time = new Time()
    this.wires = new Wires(this.time, this.random.fork('wires'))
  }

  /** A world whose machines are all one user's, and in step. */
  static async linked(seed, names, skews = {}) {
    const world = new World(seed)
    for (const name of names) await world.add(name, skews[name])
    for (const [index, machine] of world.machines.entries()) {
      if (index > 0) await world.link(world.machines[world.random.below(index)], machine)
    }
    await world.heal()
    return world
  }

  async add(name, skewMs = 0, { server = false } = {}) {
    const machine = Object.assign(new Machine(this, name, skewMs), { server })
    this.machines.push(machine)
    await machine.start()
    return machine
  }

  async link(host, guest) {
    await guest.call('link', await host.call('createLinkCode'))
  }

  /** From now on only machines in the same group reach each other. */
  partition(...groups) {
    for (const a of this.machines) {
      for (const b of this.machines) {
        const together = groups.some((group) => group.includes(a) && group.includes(b))
        if (a.name < b.name) this.wires.setReachable(a.name, b.name, together)
      }
    }
  }

  /** Lets these machines, and no others, exchange all they have. Then all are apart. */
  async meet(...machines) {
    this.partition(machines)
    await this.quiet()
    this.partition()
  }

  heal() {
    this.partition(this.machines)
    return this.quiet()
  }

  /** Runs until nothing has been sent for a good while. */
  async quiet(budgetMs = 240_000) {
    const { time, wires } = this
    const started = time.now
    do {
      if (time.now - started > budgetMs) throw new Error('the devices never fall silent')
      await time.run(QUIET_MS)
    } while (time.now - wires.lastFrameAt < QUIET_MS)
  }
}
