import { statSync } from 'node:fs'
import { setTimeout as sleep } from 'node:timers/promises'
import { inStep, published, startPair } from './bbfs.js'
import { percentile } from './measure.js'
import { execute, inSandbox } from './processes.js'
import { bytes, count, seconds, table, under } from './report.js'

const INTERVAL_MS = 5
let asked = 0

/** For each device, the seconds that each `stat` took during `work`. No name repeats, so the kernel cannot answer. */
async function statsDuring(devices, work) {
  const samples = devices.map(() => [])
  let done = false
  const sample = async () => {
    while (!done) {
      for (const [index, device] of devices.entries()) {
        const started = performance.now()
        statSync(device.path(`absent-${asked++}`), { throwIfNoEntry: false })
        samples[index].push((performance.now() - started) / 1000)
      }
      await sleep(INTERVAL_MS)
    }
  }
  await Promise.all([work().finally(() => (done = true)), sample()])
  return samples
}

export function measureLatency(source) {
  return inSandbox(async (sandbox) => {
    const pair = await startPair(sandbox, 'latency')
    const [writer, reader] = pair.devices
    await reader.run('pause')
    const [hashed] = await statsDuring([writer], async () => {
      await execute(sandbox, 'dd', `if=${source}`, `of=${pair.from('big')}`, 'bs=1M')
      await published(writer)
    })
    const [sent, received] = await statsDuring(pair.devices, async () => {
      await reader.run('resume')
      await inStep(pair.devices)
    })
    await execute(sandbox, 'cmp', source, pair.to('big'))
    await pair.stop()
    table(
      `Uncached stat, beside a ${bytes(statSync(source).size)} file`,
      ['while it is', 'calls', 'median', '99th percentile', 'longest', 'target', 'result'],
      Object.entries({ 'written and hashed': hashed, sent, received }).map(([label, samples]) => [
        label,
        count(samples.length),
        ...[0.5, 0.99, 1].map((share) => seconds(percentile(samples, share))),
        ...under(percentile(samples, 0.99), 0.02, seconds),
      ]),
      `One call at a time, ${INTERVAL_MS} ms apart, each for a new absent name. A stall counts once: see the longest.`,
    )
  })
}
