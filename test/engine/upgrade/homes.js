/** The homes that scripts/make-lived-in-homes.js made with an earlier release. */
import { execFileSync } from 'node:child_process'
import fs from 'node:fs'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { fileURLToPath } from 'node:url'
import { open } from 'lmdb'
import { Machine, World } from '../../sim/world.js'

export const NAMES = ['a', 'b', 'guest', 'server']

const ARCHIVE = fileURLToPath(new URL('../../fixtures/lived-in/0.1.0.tar.gz', import.meta.url))
const DATABASE = 'database.mdb'
const HOUR_MS = 3_600_000

/** Returns a folder with one home for each name. It is removed after the test. */
export function unpackHomes(t) {
  const folder = fs.mkdtempSync(join(tmpdir(), 'bbfs-lived-in-'))
  t.teardown(() => fs.rmSync(folder, { recursive: true }))
  execFileSync('tar', ['-xzf', ARCHIVE, '-C', folder])
  return folder
}

/** Copies the bytes as they are, so that the device meets the old format when it starts. */
async function copyToDisk(data, disk) {
  const lmdb = open({ path: join(data, DATABASE), noSubdir: true, encoding: 'binary', keyEncoding: 'binary' })
  for (const { key, value } of lmdb.getRange({ start: Buffer.of(0) }))
    disk.entries.set(key.toString('latin1'), Buffer.from(value))
  await lmdb.close()
  const directory = disk.attach()
  for (const name of fs.readdirSync(data).filter((name) => !name.startsWith(DATABASE))) {
    const file = directory.create(name)
    file.append(fs.readFileSync(join(data, name)))
    file.fsyncSync()
  }
  directory.fsyncSync()
}

/**
 * Puts the homes on simulated machines that are cut off from each other and have not started. Their clocks show
 * an hour after the homes were last used, so no history or invitation expires, whatever the real date is.
 */
export async function livedInWorld(t) {
  const folder = unpackHomes(t)
  const { stoppedAtMs, ...codes } = JSON.parse(fs.readFileSync(join(folder, 'notes.json'), 'utf8'))
  // The homes were made with seed 1. With that seed, new ids would repeat theirs.
  const world = new World(2)
  world.time.now = stoppedAtMs + HOUR_MS
  const machines = {}
  for (const name of NAMES) {
    machines[name] = Object.assign(new Machine(world, name, 0), { server: name === 'server' })
    await copyToDisk(join(folder, name, 'data'), machines[name].disk)
    world.machines.push(machines[name])
  }
  world.partition()
  return { world, ...machines, ...codes }
}
