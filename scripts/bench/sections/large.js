import assert from 'node:assert/strict'
import { createReadStream } from 'node:fs'
import { mount, published, unmount } from '../bbfs.js'
import { noise, randomBlocks, writeBlocks } from '../data.js'
import { peakMemory, timed } from '../measure.js'
import { inSandbox } from '../processes.js'
import { bytes, GIB, MIB, progress, seconds, table, under } from '../report.js'

async function verify(path, size) {
  const next = noise('large')
  const stream = createReadStream(path, { highWaterMark: MIB })
  for await (const block of stream) assert(block.equals(next(block.length)), 'the file reads back changed')
  assert.equal(stream.bytesRead, size)
}

export function run({ scaled }) {
  const size = scaled(10 * GIB)
  progress(`large: ${bytes(size)}`)
  return inSandbox(async (sandbox) => {
    const device = sandbox.device('large')
    const path = device.path('large')
    const steps = {
      'write and publish': () => writeBlocks(path, randomBlocks('large', size)).then(() => published(device)),
      'read and compare, on a fresh mount': () => verify(path, size),
    }
    const rows = []
    for (const [label, step] of Object.entries(steps)) {
      let time
      await mount(sandbox, device)
      const memory = await peakMemory(device.pid, async () => (time = await timed(step)))
      await unmount(device)
      rows.push([label, seconds(time), bytes(memory), ...under(memory, 300 * MIB, bytes)])
    }
    table(`A ${bytes(size)} file`, ['work', 'time', 'peak anonymous memory', 'target', 'result'], rows)
  })
}
