import assert from 'node:assert/strict'
import { CollectorSets } from '../../../dist/sync/collector/collector-sets.js'
import { World } from '../../../test/sim/world.js'
import { noise } from '../data.js'
import { atMost, bytes, count, figure, KIB, NO_TARGET, progress, table, times } from '../report.js'
import { Wiretap } from '../wiretap.js'

const SEED = 1
const WRITERS = 10
const FILES_EACH = 4

/** Some devices write, one after another, while all are connected. */
async function spread(world, round) {
  const next = noise(round)
  const writers = world.machines.slice(0, WRITERS)
  for (const { name, kernel } of writers) {
    for (let index = 0; index < FILES_EACH; index++) kernel.write(`${round}-${name}-${index}`, next(8 * KIB))
    await world.time.run(1000)
  }
  await world.quiet()
  for (const { api, kernel, faults } of world.machines) {
    assert.deepEqual(faults, [])
    assert.equal(kernel.list().filter((name) => name.startsWith(round)).length, writers.length * FILES_EACH)
    assert.equal(api.status().stores[0].missingFiles, 0)
  }
}

async function withoutSets(work) {
  const { add } = CollectorSets.prototype
  CollectorSets.prototype.add = () => {}
  try {
    return await work()
  } finally {
    CollectorSets.prototype.add = add
  }
}

async function crowd(devices) {
  const world = new World(SEED)
  const tap = new Wiretap(world.wires)
  const first = await world.add('d0')
  for (let index = 1; index < devices; index++) {
    await world.link(first, await world.add(`d${index}`))
    await world.time.run(1000)
  }
  await world.heal()
  const guided = await tap.during(() => spread(world, 'guided'))
  const blind = await withoutSets(() => tap.during(() => spread(world, 'blind')))
  table(
    `${devices} simulated devices: copies received`,
    ['of each', 'mean', 'most', 'target for the mean', 'result'],
    Object.entries({ commit: guided.commits, chunk: guided.chunks }).map(([label, tally]) => {
      const copies = [...tally.values()]
      const mean = copies.reduce((sum, it) => sum + it, 0) / copies.length
      return [label, figure(mean), Math.max(...copies), ...atMost(mean, 1.2, figure)]
    }),
    `All are connected, and ${Math.min(WRITERS, devices)} of them write ${FILES_EACH} files each, a second apart.`,
  )
  const labels = { requests: 'requests for content (`want` and `has`)', named: 'chunks named in them' }
  table(
    'The Collector against asking blindly',
    ['count', 'Collector', 'blind', 'blind / Collector'],
    Object.entries(labels).map(([key, label]) => [
      label,
      count(guided[key]),
      count(blind[key]),
      times(blind[key] / guided[key]),
    ]),
    `Both are counted from the frames of a run. In the blind run the devices repeat the work and discard every set, so
    each asks one peer after another, in batches, until one has the content. The Collector's price is
    ${count(guided.sets)} sets, each acknowledged, which are not counted as requests. All frames of its run come to
    ${bytes(guided.bytes)}.`,
  )
}

/** The bytes that a new device receives. The tree ends the same whatever the number of edits. */
async function firstSync(files, edits) {
  const world = new World(SEED)
  const old = await world.add('old')
  for (let left = edits + files - 1; left >= 0; left--) {
    old.kernel.write(`f${left % files}`, noise(`${left}`)(200))
    await world.time.run(100)
  }
  await world.quiet()
  const fresh = await world.add('fresh')
  await world.link(old, fresh)
  await world.quiet()
  const { bytesReceived } = fresh.api.status().traffic
  assert.deepEqual(await fresh.tree(), await old.tree())
  return bytesReceived
}

export async function run({ scaled }) {
  progress('simulated: many devices')
  await crowd(scaled(50, 5))
  progress('simulated: first sync')
  const [files, edits] = [scaled(1000), scaled(100_000)]
  const [plain, edited] = [await firstSync(files, 0), await firstSync(files, edits)]
  table(
    `A new device's first sync of ${count(files)} files`,
    ['past edits', 'received', 'ratio', 'target', 'result'],
    [
      ['0', bytes(plain), times(1), ...NO_TARGET],
      [count(edits), bytes(edited), times(edited / plain), ...atMost(edited / plain, 2, times)],
    ],
    'The edits are 100 ms apart. The new device fetches the list of old versions only when it is asked for one.',
  )
}
