import { createCipheriv, createHash } from 'node:crypto'
import fs from 'node:fs'
import os from 'node:os'
import path from 'node:path'
import { setImmediate } from 'node:timers/promises'
import { EMPTY } from '../../dist/model/content.js'
import { openStorage } from '../../dist/engine/open-storage.js'
import { openRealDisk } from '../../dist/db/real-disk.js'
import { MemoryDisk } from './memory-disk.js'

export const KIB = 1024
export const MIB = 1024 * KIB
export const STORE = 1

export function seededRandom(seed) {
  const key = createHash('sha256').update(String(seed)).digest()
  const stream = createCipheriv('aes-256-ctr', key, Buffer.alloc(16))
  const random = (bytes) => stream.update(Buffer.alloc(bytes))
  random.below = (limit) => random(4).readUInt32LE() % limit
  return random
}

export const bytesOf = (seed, length) => seededRandom(seed)(length)

/** Timers fire only when the test calls `fireTimers`. */
export function testEnvironment(seed = 0) {
  const timers = new Set()
  let now = 0
  const env = {
    timers,
    warnings: [],
    pauses: 0,
    onPause: () => {},
    fireTimers() {
      now += 1000
      for (const timer of [...timers]) if (timers.delete(timer)) timer.run()
    },
    clock: {
      now: () => now,
      elapsed: () => now,
      after(ms, run) {
        const timer = { run }
        timers.add(timer)
        return () => timers.delete(timer)
      },
      async pause() {
        env.pauses++
        await setImmediate()
        await env.onPause()
      },
    },
    random: seededRandom(`environment ${seed}`),
    log: { info: () => {}, warn: (message) => env.warnings.push(message) },
  }
  return env
}

/** A storage that can be opened again and again on one disk. */
export class Rig {
  constructor(disk = new MemoryDisk(), seed = 0, cutter = undefined) {
    this.disk = disk
    this.cutter = cutter
    this.env = testEnvironment(seed)
    this.open()
  }

  open() {
    this.env.timers.clear()
    this.storage = openStorage(this.disk, this.env, this.cutter)
    this.database = this.storage.database
    this.contents = this.storage.contents
    this.table = this.database.table('test', this.layout)
  }

  async reopen() {
    await this.storage.close()
    this.open()
  }

  crash() {
    this.disk.crash()
    this.open()
  }

  losePower() {
    this.disk.losePower(this.env.random)
    this.open()
  }

  put(key, value) {
    this.database.transact(() => this.table.put(key, value))
  }

  async flush() {
    this.env.fireTimers()
    await setImmediate()
  }

  async seal(draft, fetch = noFetch) {
    let sealed
    await draft.seal(STORE, fetch, (content) => (sealed = content))
    return sealed
  }

  async store(bytes) {
    const draft = this.contents.createDraft(EMPTY)
    draft.write(0, bytes)
    const content = await this.seal(draft)
    draft.discard()
    return content
  }

  read(content) {
    return this.contents.read(content, 0, content.size, noFetch)
  }

  /** On a memory disk. */
  file(prefix) {
    return [...this.disk.files].find(([name]) => name.startsWith(prefix))?.[1]
  }
}

export const noFetch = () => Promise.reject(Object.assign(new Error('No peer has it'), { code: 'EIO' }))

export function temporaryFolder() {
  const folder = fs.mkdtempSync(path.join(os.tmpdir(), 'bbfs-storage-'))
  process.once('exit', () => fs.rmSync(folder, { recursive: true, force: true }))
  return folder
}

/** Runs one test on the real disk and on the fake. */
export function onBothDisks(t, name, body) {
  const disks = { real: () => openRealDisk(temporaryFolder()), memory: () => new MemoryDisk() }
  for (const [kind, makeDisk] of Object.entries(disks)) {
    t.test(`${name} (${kind} disk)`, async (t) => {
      const rig = new Rig(makeDisk())
      await body(t, rig)
      await rig.storage.close()
    })
  }
}
