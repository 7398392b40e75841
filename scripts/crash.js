// Kills real daemons with SIGKILL in the middle of their work: node scripts/crash.js ROUNDS SEED
import assert from 'node:assert/strict'
import { once } from 'node:events'
import fs from 'node:fs/promises'
import { createInterface } from 'node:readline'
import { setTimeout as sleep } from 'node:timers/promises'
import { Workload } from '../test/features/repair/workload.js'
import { Random } from '../test/sim/random.js'
import { until } from '../test/support/until.js'
import { Sandbox } from './sandbox.js'

const ROUNDS_BETWEEN_COMPARISONS = 10
const KEPT_CHARACTERS = 4000
const MOST_OPERATIONS = 60
/** Now and then, enough for the journal to be moved into the database meanwhile. */
const MOST_IN_LONG_ROUND = 400

const [rounds, seed] = [process.argv[2] ?? 10, process.argv[3] ?? 1].map(Number)
if (!Number.isInteger(rounds) || !Number.isInteger(seed)) {
  console.error('Usage: node scripts/crash.js ROUNDS SEED')
  process.exit(2)
}

/** In the foreground, which spares starting a second process. */
async function mount(device) {
  const child = device.spawn('mount', device.mountpoint, '--name', device.name, '--foreground')
  device.stderr = ''
  child.stderr.on('data', (text) => (device.stderr = (device.stderr + text).slice(-KEPT_CHARACTERS)))
  const ended = once(child, 'close')
  const { done } = await createInterface({ input: child.stdout })[Symbol.asyncIterator]().next()
  if (done) throw new Error(`${device.name} did not mount: it ended with ${(await ended).join(' ').trim()}`)
}

async function checkClean(device) {
  assert.deepEqual((await device.call('fsck', {})).damage, [], `fsck on ${device.name}`)
}

async function converge(devices, workloads) {
  const statuses = () => Promise.all(devices.map((device) => device.call('status')))
  await until(async () => (await statuses()).every(({ peers }) => peers[0]?.connected))
  for (let turn = 0; turn < 2; turn++)
    await Promise.all(devices.map((device) => device.call('wait', { timeoutSeconds: 60 })))
  // A flush or the like may come between the two looks.
  await until(async () => {
    const [first, second] = await statuses()
    assert.deepEqual(first.stores, second.stores, 'the devices have other versions')
    return true
  })
  for (const device of devices) for (const workload of workloads) await workload.check(device.mountpoint)
}

const random = new Random(seed)
const sandbox = new Sandbox()
await sandbox.startDht()
const devices = ['a', 'b'].map((name) => sandbox.device(name))
const [a, b] = devices
const started = performance.now()
let round = 0
try {
  await Promise.all(devices.map(mount))
  await b.call('link', await a.call('createLinkCode'))
  // Each device works in two folders of its own, in two stores, so a rename between them is a migration.
  const tops = ({ name }) => [name, `shared/${name}`]
  for (const top of devices.flatMap(tops)) await fs.mkdir(a.path(top), { recursive: true })
  await a.call('share', { path: ['shared'] })
  const workloads = devices.map((device) => new Workload(tops(device), random.fork(device.name)))
  const operations = () => workloads.reduce((sum, { done }) => sum + done, 0)
  await converge(devices, workloads)

  for (round = 1; round <= rounds; round++) {
    const victims = [[a], [b], [a], [b], [a], [b], [a, b]][random.below(7)]
    let stopped = false
    const killed = (device) => stopped && victims.includes(device)
    const working = Promise.all(
      devices.map(async (device, index) => {
        try {
          while (!stopped) await workloads[index].step(device.mountpoint)
        } catch (error) {
          if (!killed(device)) throw error
        }
      }),
    )
    const goal = operations() + random.below(random.below(20) ? MOST_OPERATIONS : MOST_IN_LONG_ROUND)
    await Promise.race([working, until(() => operations() >= goal, { seconds: 120 })])
    // This prunes all history, and collects and compacts what it held.
    const collecting = (random.below(2) ? victims : []).map((device) =>
      device
        .call('config', { key: 'history-days', value: '0' })
        .catch((error) => assert.ok(killed(device), error)),
    )
    await sleep(random.below(80))
    stopped = true
    await Promise.all([...victims.map((device) => device.kill()), working, ...collecting])
    await Promise.all(victims.map(mount))
    for (const [index, device] of devices.entries()) {
      if (!victims.includes(device)) continue
      await workloads[index].check(device.mountpoint)
      await checkClean(device)
    }
    if (round % ROUNDS_BETWEEN_COMPARISONS === 0 || round === rounds) await converge(devices, workloads)
    if (round % 10 === 0)
      console.error(`round ${round}, ${Math.round((performance.now() - started) / 1000)} s`)
  }
  const seconds = Math.round((performance.now() - started) / 1000)
  console.log(`${rounds} rounds of seed ${seed}, ${operations()} operations, ${seconds} s: nothing lost`)
} catch (error) {
  console.error(`Round ${round} of seed ${seed} failed:`, error)
  for (const device of devices) {
    const { name, log, stderr } = device
    console.error(`The status of ${name}:`, JSON.stringify(await device.call('status').catch(String)))
    console.error(`The last mount of ${name} said:\n${stderr}`)
    console.error(`The log of ${name} ends:\n${log.slice(-KEPT_CHARACTERS)}`)
  }
  process.exitCode = 1
}
process.exit()
