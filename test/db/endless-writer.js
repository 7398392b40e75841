// Appends to a file until it is killed, and prints the number of each step that has returned.
import fs from 'node:fs'
import { setImmediate } from 'node:timers/promises'
import { EMPTY } from '../../dist/model/content.js'
import { openRealDisk } from '../../dist/db/real-disk.js'
import { bytesOf, noFetch, Rig, STORE } from '../support/rig.js'

const [folder, stepBytes] = process.argv.slice(2)
const rig = new Rig(openRealDisk(folder))
const { database, contents, table } = rig
if (!table.get('draft')) database.transact(() => table.put('draft', contents.createDraft(EMPTY).id))
const draft = contents.openDraft(table.get('draft'))

for (let step = table.get('steps') ?? 0; ; step++) {
  database.transact(() => {
    draft.write(draft.size, bytesOf(step, Number(stepBytes)))
    table.put('steps', step + 1)
  })
  fs.writeSync(1, `${step + 1}\n`)
  if (step % 7 === 0) void draft.seal(STORE, noFetch, () => {})
  if (step % 50 === 0) rig.env.fireTimers()
  if (step % 90 === 0) void contents.collectGarbage(() => [])
  await setImmediate()
}
