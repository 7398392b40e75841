import fs from 'node:fs'
import { join } from 'node:path'
import { readEntries } from '../../dist/db/journal-format.js'
import { recordsInBatch } from '../../dist/db/packed-batch.js'
import { seededBytes } from './seeded.js'
import { CALL } from '../sim/world.js'

/** Text that shares no chunk with any other. */
export const noise = (bytes) => seededBytes(bytes / 2).toString('hex')

export function segmentsOf({ disk }) {
  return [...disk.files.keys()].filter((name) => name.startsWith('segment-'))
}

/** Flips one bit of `bytes` where they lie on a simulated machine's disk. */
export function rot(machine, bytes) {
  const file = segmentsOf(machine)
    .map((name) => machine.disk.files.get(name).bytes)
    .find((segment) => segment.includes(bytes))
  file[file.indexOf(bytes)] ^= 1
}

/** The batches in a memory disk's recovery copy that hold one of the keys. Changing their bytes changes the disk. */
export function batchesWith({ files }, ...keys) {
  return [...files].flatMap(([name, { bytes }]) => {
    if (!name.startsWith('recovery-')) return []
    const file = { size: bytes.length, read: (target) => bytes.copy(target), close() {} }
    return readEntries({ open: () => file }, name)
      .entries.filter((batch) => recordsInBatch(batch).some(({ key }) => keys.includes(key)))
      .map(({ body }) => bytes.subarray(bytes.indexOf(body)).subarray(0, body.length))
  })
}

export async function damageOn(machine, repair = false) {
  return (await machine.call('fsck', { repair })).damage
}

/** By path: null for a folder, a file's text, or a symlink's target after an arrow. */
export function plainTree(root, folder = '') {
  const entries = fs.readdirSync(join(root, folder), { withFileTypes: true }).map((entry) => {
    const path = join(folder, entry.name)
    if (entry.isDirectory()) return { [path]: null, ...plainTree(root, path) }
    const place = join(root, path)
    return {
      [path]: entry.isSymbolicLink() ? `-> ${fs.readlinkSync(place)}` : fs.readFileSync(place, 'utf8'),
    }
  })
  return Object.assign({}, ...entries)
}

/** Runs the world while a machine does real I/O, for which simulated time does not wait. */
export async function withRealDisk(machine, work) {
  const done = work.then(
    () => true,
    () => true,
  )
  while (!(await Promise.race([done, machine.world.time.run(1)])));
  return work
}

export function exportFrom(machine, destination) {
  return withRealDisk(machine, machine.api.export({ destination }, CALL))
}
