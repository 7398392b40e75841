// Slow, so `scripts/test --quick` leaves it out.
import { spawn } from 'node:child_process'
import { once } from 'node:events'
import { createInterface } from 'node:readline'
import { fileURLToPath } from 'node:url'
import t from 'tap'
import { openRealDisk } from '../../dist/db/real-disk.js'
import { bytesOf, noFetch, Rig, temporaryFolder } from '../support/rig.js'

const WRITER = fileURLToPath(new URL('endless-writer.js', import.meta.url))
const STEP_BYTES = 3000

t.test('every write that returned survives kill -9', async (t) => {
  const folder = temporaryFolder()
  let steps = 0
  for (const more of [1, 130, 700, 1500]) {
    const writer = spawn(process.execPath, [WRITER, folder, STEP_BYTES], {
      stdio: ['ignore', 'pipe', 'inherit'],
    })
    const exit = once(writer, 'exit')
    let returned = 0
    for await (const line of createInterface(writer.stdout)) {
      returned = Number(line)
      if (returned >= steps + more) writer.kill('SIGKILL')
    }
    t.same(await exit, [null, 'SIGKILL'])

    const rig = new Rig(openRealDisk(folder))
    steps = rig.table.get('steps')
    t.ok(steps >= returned)
    const expected = Buffer.concat(Array.from({ length: steps }, (_, step) => bytesOf(step, STEP_BYTES)))
    t.ok(rig.contents.openDraft(rig.table.get('draft')).read(0, Infinity, noFetch).equals(expected))
    t.same(rig.env.warnings, [])
    await rig.storage.close()
  }
})
