// Four real daemons under random work, pauses and kills. Usage: node scripts/soak.js MINUTES SEED
import { deepStrictEqual, ok } from 'node:assert/strict'
import { createHash } from 'node:crypto'
import { readdirSync, readFileSync } from 'node:fs'
import { appendFile, mkdir, readdir, readFile, rename, rm, truncate, writeFile } from 'node:fs/promises'
import { dirname, join, relative } from 'node:path'
import { setTimeout as sleep } from 'node:timers/promises'
import { fingerprint, settle } from '../test/e2e/harness.js'
import { Random } from '../test/sim/random.js'
import { Sandbox } from './sandbox.js'

const PACE_MS = 1000
const SAMPLES = 60
/** Heaps and caches fill at first, so the last third of the run is held against the middle one. */
const MEMORY_SLACK = 1.15
const DESCRIPTOR_SLACK = 4

const digest = (bytes) => createHash('sha256').update(bytes).digest('hex')

/** Works on one device. It alone changes `own/NAME`, so its record says exactly what must be there. */
class Worker {
  files = new Map()
  /** Its last write to each of the files that all devices write. */
  contested = new Map()
  counts = { operations: 0, pauses: 0, kills: 0 }
  #resumeAt

  constructor(device, random, mortal) {
    Object.assign(this, { device, random, mortal })
  }

  async run(deadline) {
    const { random, counts } = this
    while (performance.now() < deadline) {
      await sleep(random.below(2 * PACE_MS))
      if (counts.operations === this.#resumeAt) await this.#resume()
      const roll = random.below(120)
      if (roll === 0 && this.mortal) await this.#crash()
      else if (roll === 1 && this.#resumeAt === undefined) await this.#pause()
      else await this.#work()
    }
    if (this.#resumeAt !== undefined) await this.#resume()
  }

  #path() {
    return `own/${this.device.name}/${this.random.below(5)}/${this.random.below(12)}`
  }

  #bytes() {
    return this.random.bytes(16 + this.random.below(this.random.below(20) === 0 ? 600_000 : 8000))
  }

  async #place(path) {
    await mkdir(dirname(this.device.path(path)), { recursive: true })
    return this.device.path(path)
  }

  async #write(path, bytes, record = this.files) {
    await writeFile(await this.#place(path), bytes)
    record.set(path, bytes)
  }

  async #work() {
    const { device, files, random } = this
    const [path, other, bytes] = [this.#path(), this.#path(), this.#bytes()]
    const [file, old] = [device.path(path), files.get(path)]
    const serial = this.counts.operations++
    if (!old) return this.#write(path, bytes)
    deepStrictEqual(digest(await readFile(file)), digest(old), `${path} on ${device.name}`)
    await random.pick([
      () => this.#write(path, bytes),
      () => this.#write(`drop/${serial >> 5}/${device.name}-${serial}`, bytes.subarray(0, 500)),
      () => this.#write(`contested/${random.below(3)}/file`, bytes, this.contested),
      () => appendFile(file, bytes).then(() => files.set(path, Buffer.concat([old, bytes]))),
      () => truncate(file, old.length >> 1).then(() => files.set(path, old.subarray(0, old.length >> 1))),
      () => rm(file).then(() => files.delete(path)),
      async () => {
        await writeFile(`${file}.tmp`, bytes)
        await rename(`${file}.tmp`, file)
        files.set(path, bytes)
      },
      async () => {
        await rename(file, await this.#place(other))
        files.delete(path)
        files.set(other, old)
      },
    ])()
  }

  async #pause() {
    await this.device.run('pause')
    this.#resumeAt = this.counts.operations + 5 + this.random.below(30)
    this.counts.pauses++
  }

  async #resume() {
    await this.device.run('resume')
    this.#resumeAt = undefined
  }

  /** The write that the kill cuts short may leave anything, so it is done again. */
  async #crash() {
    const [path, bytes] = [this.#path(), this.#bytes()]
    const writing = this.#write(path, bytes).catch(() => {})
    await sleep(this.random.below(10))
    await this.device.kill()
    await writing
    await this.device.mount()
    await this.#write(path, bytes)
    this.counts.kills++
  }
}

async function digestsIn(device, folder) {
  const entries = await readdir(device.path(folder), { recursive: true, withFileTypes: true })
  const digests = {}
  for (const entry of entries.filter((it) => it.isFile())) {
    const path = join(entry.parentPath, entry.name)
    digests[relative(device.mountpoint, path)] = digest(await readFile(path))
  }
  return digests
}

async function checkTrees(workers) {
  const recorded = workers.flatMap(({ files }) => [...files].map(([path, bytes]) => [path, digest(bytes)]))
  const views = []
  for (const { device } of workers) {
    const found = { ...(await digestsIn(device, 'own')), ...(await digestsIn(device, 'drop')) }
    deepStrictEqual(found, Object.fromEntries(recorded), `the files on ${device.name}`)
    // Each device shows its own branch of a conflict at the plain name.
    const branches = Object.values(await digestsIn(device, 'contested')).sort()
    for (const path of new Set(workers.flatMap(({ contested }) => [...contested.keys()]))) {
      const last = workers.flatMap(({ contested }) => contested.get(path) ?? []).map(digest)
      ok(
        last.some((it) => branches.includes(it)),
        `no device's last write to ${path} is on ${device.name}`,
      )
    }
    const { version } = (await device.json('status')).stores[0]
    views.push([version, branches, await fingerprint(device, 'own'), await fingerprint(device, 'drop')])
    deepStrictEqual(views.at(-1), views[0], `the tree on ${device.name}`)
  }
  console.log(`${recorded.length} files are as recorded on all four devices`)
}

/** Mapped database pages are the kernel's to drop, so only anonymous memory counts. */
function sample({ pid }) {
  const kibibytes = /RssAnon:\s+(\d+)/.exec(readFileSync(`/proc/${pid}/status`, 'utf8'))[1]
  return { mebibytes: Math.round(kibibytes / 1024), descriptors: readdirSync(`/proc/${pid}/fd`).length }
}

async function watch(device, milliseconds) {
  const samples = []
  while (samples.length < SAMPLES)
    samples.push(await sleep(milliseconds / SAMPLES).then(() => sample(device)))
  return samples
}

function checkGrowth(samples) {
  const third = SAMPLES / 3
  const medians = (key) =>
    [0, third, 2 * third].map((start) => {
      const values = samples.slice(start, start + third).map((it) => it[key])
      return values.sort((a, b) => a - b)[third / 2]
    })
  const [memory, descriptors] = [medians('mebibytes'), medians('descriptors')]
  console.log(`Medians by thirds: ${memory.join(', ')} MiB; ${descriptors.join(', ')} descriptors`)
  ok(memory[2] <= memory[1] * MEMORY_SLACK, 'memory grows')
  ok(descriptors[2] <= descriptors[1] + DESCRIPTOR_SLACK, 'descriptors grow')
}

const [minutes, seed] = process.argv.slice(2).map(Number)
if (!(minutes > 0) || !Number.isInteger(seed)) {
  console.error('Usage: node scripts/soak.js MINUTES SEED')
  process.exit(2)
}

const sandbox = new Sandbox()
await sandbox.startDht()
const devices = ['a', 'b', 'c', 'd'].map((name) => sandbox.device(name))
await Promise.all(devices.map((device) => device.mount()))
for (const device of devices.slice(1)) await device.linkTo(devices[0])
await devices[0].sh('mkdir own drop contested')
console.log(`Working for ${minutes} minutes in ${sandbox.root}`)

// The first device is never killed, so that a leak has the whole run to show.
const workers = devices.map((device, index) => new Worker(device, new Random(seed).fork(index), index > 0))
const duration = minutes * 60_000
const [samples] = await Promise.all([
  watch(devices[0], duration),
  ...workers.map((worker) => worker.run(performance.now() + duration)),
])
for (const { device, counts } of workers) console.log(device.name, counts)
await settle(...devices)
await checkTrees(workers)
checkGrowth(samples)
sandbox.close()
