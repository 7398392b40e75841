// Measures what deleted files cost once they have expired, on simulated devices.
// Usage: node scripts/churn.js [FILES_PER_ROUND] [ROUNDS]
import assert from 'node:assert/strict'
import { World } from '../test/sim/world.js'
import {
  costsAfterRestarts,
  createAndDelete,
  databaseBytes,
  expire,
  firstSync,
} from '../test/support/churn.js'

const [files = 25_000, rounds = 4] = process.argv.slice(2).map(Number)
const kib = (bytes) => `${Math.round(bytes / 1024)} KiB`

const world = new World(1)
const author = await world.add('author')
for (let index = 0; index < 100; index++) author.kernel.write(`live ${index}`, `file ${index}`)
for (const name of ['edited', 'untouched']) author.kernel.write(name, name)
await world.quiet()
const bare = await firstSync(author, 'away')
console.log(`Bare tree: a newcomer receives ${kib(bare.received)} and stores ${kib(bare.database)}.`)

const away = world.machines[1]
away.kernel.write('edited', 'offline')
for (const name of ['edited', 'untouched']) author.kernel.remove(name)
const sizes = []
for (let round = 1; round <= rounds; round++) {
  await createAndDelete(author, files)
  await expire(world, [author], 1)
  sizes.push(await databaseBytes(author))
  console.log(`After ${round * files} files: the author stores ${kib(sizes.at(-1))}.`)
}
const after = await firstSync(author, 'newcomer')
console.log(`After the churn: a newcomer receives ${kib(after.received)} and stores ${kib(after.database)}.`)

const expected = { ...(await author.tree()), edited: 'offline' }
await world.heal()
for (const machine of world.machines) assert.deepEqual(await machine.tree(), expected)
console.log('The device that was away keeps its edit, and brings back nothing else.')

const [few, many] = await costsAfterRestarts(world, author, away, [1, 1000])
console.log(`A pull names ${few.pull} writers after one restart, and ${many.pull} after a thousand more.`)

assert.ok(
  after.received <= 2 * bare.received && after.database <= 2 * bare.database,
  'a newcomer pays too much',
)
assert.ok(sizes.at(-1) <= 1.02 * Math.max(...sizes.slice(0, 2)), "the author's database grows")
assert.deepEqual(many, few)
