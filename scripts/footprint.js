// Prints the bytes of metadata that each small file takes on disk, on its author and on a second device.
// docs/performance.md describes the method. If FOLDER is given, the two homes are moved there afterwards.
// Usage: scripts/loopback-only node scripts/footprint.js FILES [FOLDER]
import assert from 'node:assert/strict'
import { readFileSync } from 'node:fs'
import { resolve } from 'node:path'
import { setImmediate as turn } from 'node:timers/promises'
import { FILE_BYTES, footprintOf } from '../test/support/footprint.js'
import { inStep, startPair } from './bench/bbfs.js'
import { smallFiles, writeFiles } from './bench/data.js'
import { cpuSeconds, peakMemory, quiet, timed } from './bench/measure.js'
import { execute, inSandbox } from './bench/processes.js'
import { MIB, progress } from './bench/report.js'

const REPORT_EVERY = 10_000

const [count, folder] = process.argv.slice(2)
const total = Number(count)
if (!Number.isInteger(total) || total < 1) {
  console.error('Usage: scripts/loopback-only node scripts/footprint.js FILES [FOLDER]')
  process.exit(2)
}

let last

function* files() {
  let written = 0
  for (last of smallFiles('footprint', total, FILE_BYTES, FILE_BYTES)) {
    yield last
    if (++written % REPORT_EVERY === 0) progress(`${written} files written`)
  }
}

async function writeAndSync({ devices, pids, from, to }) {
  await writeFiles(from(''), files(), turn)
  await inStep(devices)
  await quiet(pids)
  assert.deepEqual(readFileSync(to(last.name)), last.data)
}

await inSandbox(async (sandbox) => {
  const pair = await startPair(sandbox, 'footprint')
  const work = timed(() => writeAndSync(pair))
  const peaks = await Promise.all(pair.pids.map((pid) => peakMemory(pid, () => work)))
  const cpu = pair.pids.map(cpuSeconds)
  for (const device of pair.devices) {
    const { storage } = await device.json('status')
    assert.equal(storage.contentBytes, total * FILE_BYTES, 'all the files have arrived')
  }
  await pair.stop()

  const [sizes, costs] = [{}, {}]
  for (const [index, name] of ['author', 'receiver'].entries()) {
    const { home } = pair.devices[index]
    sizes[name] = await footprintOf(home, total)
    costs[name] = { 'peak anonymous MiB': Math.round(peaks[index] / MIB), 'processor seconds': cpu[index] }
    if (folder) await execute(sandbox, 'mv', '-T', home, resolve(folder, name))
  }
  console.log(
    `Bytes of metadata for each of ${total} files, written and synced in ${Math.round(await work)} s:`,
  )
  console.table(sizes)
  console.table(costs)
})
