import assert from 'node:assert/strict'
import { readdirSync } from 'node:fs'
import { setTimeout as sleep, setImmediate as turn } from 'node:timers/promises'
import { inStep, mount, published, startDevice, startPair, unmount } from '../bbfs.js'
import { smallFiles, survey, writeFiles } from '../data.js'
import { cpuSeconds, peakMemory, quiet, timed, wireBytes } from '../measure.js'
import { execute, inSandbox } from '../processes.js'
import { atMost, bytes, count, KIB, MIB, NO_TARGET, percent } from '../report.js'
import { progress, seconds, table, times, under } from '../report.js'

const FILE_BYTES = 200
const MILLION = 1_000_000
const COLUMNS = ['measure', 'bbfs', 'target', 'result']

const tinyFiles = (seed, total) => smallFiles(seed, total, FILE_BYTES, FILE_BYTES)

/** Growth counts as linear while the cost of each item rises by no more than half. */
function growth(label, key, small, large) {
  const ratio = large[key] / large.total / (small[key] / small.total)
  return [
    `${label}, ${count(large.total)} against ${count(small.total)}`,
    times(ratio),
    ...atMost(ratio, 1.5, times),
  ]
}

async function measureTree(sandbox, total) {
  const device = await startDevice(sandbox, `scale-${total}`)
  let time
  const memory = await peakMemory(device.pid, async () => {
    time = await timed(async () => {
      await writeFiles(device.mountpoint, tinyFiles('tree', total), turn)
      await published(device)
    })
  })
  await unmount(device)
  const disk = parseInt(await execute(sandbox, 'du', '-sB1', device.home))
  const mounting = await timed(async () => {
    await mount(sandbox, device)
    assert(readdirSync(device.path('d0')).length > 0)
  })
  await unmount(device)
  return { total, time, memory, disk, mounting }
}

async function trees(totals) {
  const results = []
  for (const total of totals) {
    progress(`scale: ${count(total)} files`)
    const result = await inSandbox((sandbox) => measureTree(sandbox, total))
    const { time, disk, memory, mounting } = result
    const metadata = disk / total - FILE_BYTES
    const rows = [
      ['time to write and publish', seconds(time), ...NO_TARGET],
      ['disk', bytes(disk), ...NO_TARGET],
      [
        'metadata on disk for each file',
        bytes(metadata),
        ...(total < MILLION ? NO_TARGET : under(metadata, KIB, bytes)),
      ],
      ['peak anonymous memory', bytes(memory), ...under(memory, 300 * MIB, bytes)],
      ['time to mount', seconds(mounting), ...under(mounting, 1, seconds)],
    ]
    if (results.push(result) > 1)
      for (const key of ['time', 'disk']) rows.push(growth(`${key} per file`, key, results[0], result))
    table(`${count(total)} files of ${FILE_BYTES} bytes`, COLUMNS, rows)
  }
}

async function listing(sandbox, totals) {
  const device = await startDevice(sandbox, 'listing')
  for (const total of totals) {
    const files = Array.from({ length: total }, (_, index) => ({ name: `f${index}`, data: '' }))
    await writeFiles(device.path(`${total}`), files)
  }
  await published(device)
  const results = []
  for (const total of totals) {
    await unmount(device)
    await mount(sandbox, device)
    const time = await timed(() => assert.equal(survey(device.path(`${total}`)).files, total))
    results.push({ total, time })
  }
  await unmount(device)
  table('Listing one folder, with stat, on a fresh mount', COLUMNS, [
    ...results.map(({ total, time }) => [`${count(total)} entries`, seconds(time), ...NO_TARGET]),
    growth('time per entry', 'time', ...results),
  ])
}

async function reconnect({ devices, pids }, total) {
  const [writer, reader] = devices
  const exchanged = async () => {
    const { traffic } = await writer.json('status')
    return traffic.bytesSent + traffic.bytesReceived
  }
  await reader.run('pause')
  await quiet(pids)
  const before = { messages: await exchanged(), wire: wireBytes() }
  await reader.run('resume')
  await inStep(devices)
  await quiet(pids)
  const [wire, messages] = [wireBytes() - before.wire, (await exchanged()) - before.messages]
  const label = `reconnecting with ${count(total)} files`
  return [
    [`${label}: sync messages, both ways`, bytes(messages), ...under(messages, 4 * KIB, bytes)],
    [`${label}: all loopback traffic, with the DHT and handshakes`, bytes(wire), ...NO_TARGET],
  ]
}

async function idle({ pids }, idleMs, period) {
  const before = pids.map(cpuSeconds)
  const time = await timed(() => sleep(idleMs))
  const share = Math.max(...pids.map((pid, index) => cpuSeconds(pid) - before[index])) / time
  return [
    `idle for ${seconds(time)} ${period}: share of a core, the busier one`,
    percent(share),
    ...under(share, 0.005, percent),
  ]
}

async function atRest(sandbox, totals, idleMs) {
  const pair = await startPair(sandbox, 'rest')
  const rows = []
  let written = 0
  for (const total of totals) {
    await writeFiles(pair.from(`${total}`), tinyFiles(`${total}`, total - written))
    written = total
    await inStep(pair.devices)
    await quiet(pair.pids)
    rows.push(...(await reconnect(pair, total)))
  }
  // In the first period the garbage collector gives back the memory that the work took.
  for (const period of ['after that work', 'more']) rows.push(await idle(pair, idleMs, period))
  await pair.stop()
  table('Two equal devices, with one store', COLUMNS, rows)
}

export async function run({ scaled, files }) {
  await trees(files)
  progress('scale: listing')
  await inSandbox((sandbox) => listing(sandbox, [scaled(10_000), scaled(100_000, 10)]))
  progress('scale: at rest')
  await inSandbox((sandbox) => atRest(sandbox, [scaled(100), scaled(10_000, 2)], scaled(120_000, 2000)))
}
