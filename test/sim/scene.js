import { MAX_REPORTED } from '../../dist/log/report.js'
import { checkSameCommitsSameState, checkTree } from './checks.js'
import { World } from './world.js'

/** Linked machines, by name, in step on whatever `prepare` does on the first and then cut off from each other. */
export async function apart(names, prepare = () => {}, { seed = 1, skews } = {}) {
  const world = await World.linked(seed, [...names], skews)
  await prepare(world.machines[0].kernel, world)
  await world.quiet()
  world.partition()
  // Long enough that nothing made so far looks like the middle of a save.
  await world.time.run(120_000)
  return { world, ...Object.fromEntries(world.machines.map((machine) => [machine.name, machine])) }
}

/** Heals the network, and asserts that every machine shows `expected` and has the same store version. */
export async function converges(t, world, expected) {
  await world.heal()
  const states = new Map()
  for (const machine of world.machines) {
    checkTree(machine)
    checkSameCommitsSameState(machine, states)
    t.strictSame(await machine.tree(), expected, `the tree on ${machine.name}`)
  }
  t.equal(new Set(world.machines.map(({ api }) => api.status().stores[0].version)).size, 1, 'one version')
}

export function permutations(items) {
  if (items.length <= 1) return [items]
  return items.flatMap((item, index) =>
    permutations(items.toSpliced(index, 1)).map((rest) => [item, ...rest]),
  )
}

/** Stops a machine from fetching content of its own accord, until the returned function is called. */
export function holdDownloads({ replica: { localContent }, device }) {
  const queued = localContent.queue.after.bind(localContent.queue)
  // Its reports still say what it lacks.
  localContent.queue.after = (store, after, limit) =>
    limit === MAX_REPORTED ? queued(store, after, limit) : []
  return () => {
    delete localContent.queue.after
    device.sync.collector.start()
  }
}
