/** Measures what many small files take on disk. The devices are simulated, and their homes are real. */
import assert from 'node:assert/strict'
import fs from 'node:fs'
import { basename, join } from 'node:path'
import { openLmdb } from '../../dist/db/lmdb.js'
import { DATABASE, openRealDisk } from '../../dist/db/real-disk.js'
import { Machine, World } from '../sim/world.js'
import { temporaryFolder } from './rig.js'

export const FILE_BYTES = 200
const FILES_PER_FOLDER = 100
/** How often a flush happens matters, so files come as fast as docs/performance.md has them come through a mount. */
const FILES_PER_SECOND = 1700

/** Simulated time does not wait for other threads, so all that would run on one is done in place. */
function inPlace(folder) {
  const atOnce = (file) =>
    Object.assign(file, {
      fsync: async () => {},
      appendInBackground: async (parts) => file.append(Buffer.concat(parts)),
    })
  const attach = () => {
    const directory = openRealDisk(folder).attach()
    const [create, openBackend] = [directory.create.bind(directory), directory.openBackend.bind(directory)]
    return Object.assign(directory, {
      create: (name) => atOnce(create(name)),
      fsync: async () => {},
      openBackend() {
        const backend = openBackend()
        return Object.assign(backend, { write: async (batch) => backend.writeSync(batch) })
      },
    })
  }
  return { attach }
}

/** Starts one user's devices, with a home for each name in `folder`. The first writes the files. */
async function writeSmallFiles(folder, names, total) {
  const world = new World(1)
  for (const name of names) {
    const machine = Object.assign(new Machine(world, name, 0), { disk: inPlace(join(folder, name)) })
    world.machines.push(machine)
    await machine.start()
  }
  const [author, ...others] = world.machines
  for (const other of others) await world.link(author, other)
  await world.heal()
  for (let index = 0; index < total; index++) {
    const parent = `d${Math.floor(index / FILES_PER_FOLDER)}`
    if (index % FILES_PER_FOLDER === 0) author.kernel.mkdir(parent)
    author.kernel.write(`${parent}/f${index}`, author.random.bytes(FILE_BYTES))
    if (index % 17 === 0) await world.time.run(17_000 / FILES_PER_SECOND)
  }
  await world.quiet(Infinity)
  return world.machines
}

/**
 * The bytes that the disk has given to a closed home for each of `total` files, less their content, by what they hold.
 * `pages` are those of LMDB that are in use.
 */
export async function footprintOf(home, total) {
  const sizes = { database: 0, recovery: 0, other: -total * FILE_BYTES }
  let path
  for (const name of fs.readdirSync(home, { recursive: true })) {
    const part = /^(database|recovery)/.exec(basename(name))?.[0] ?? 'other'
    sizes[part] += 512 * fs.lstatSync(join(home, name)).blocks
    if (basename(name) === DATABASE) path = join(home, name)
  }
  const lmdb = openLmdb(path)
  const { pageSize, treeBranchPageCount, treeLeafPageCount, overflowPages } = lmdb.getStats()
  await lmdb.close()
  const { database, recovery, other } = sizes
  const pages = pageSize * (treeBranchPageCount + treeLeafPageCount + overflowPages)
  const parts = { pages, freePages: database - pages, recovery, other, total: database + recovery + other }
  return Object.fromEntries(Object.entries(parts).map(([part, bytes]) => [part, Math.round(bytes / total)]))
}

/** By the name of each device: the bytes in its home for each file, less the file's content. */
export async function bytesPerFile(names, total) {
  const folder = temporaryFolder()
  const results = {}
  for (const machine of await writeSmallFiles(folder, names, total)) {
    assert.equal(
      machine.storage.contents.usage().contentBytes,
      total * FILE_BYTES,
      'all the files have arrived',
    )
    await machine.world.time.finish(machine.device.close())
    await machine.storage.close()
    results[machine.name] = await footprintOf(join(folder, machine.name), total)
  }
  return results
}
