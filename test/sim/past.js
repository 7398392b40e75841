/** Going back to earlier versions, and clocks that jump while history expires. */
import assert from 'node:assert/strict'
import { isClearing } from '../../dist/log/stores.js'
import { skip } from './actions.js'
import { branchesIn, filesOn, rowsOn } from './inspect.js'
import { crash, openOn } from './programs.js'

const DAY_MS = 24 * 3600_000

/** A restore knowingly replaces what the device has beneath `path`, including whatever arrives while it runs. */
async function restore(turn, args) {
  const { run, machine, kernel, ledger } = turn
  const before = filesOn(machine)
  const linked = openOn(run, machine).filter(({ node }) => kernel.fs.attributes(node).links > 0)
  let running = true
  machine.replica.feed.on((row) => running && row?.slot && before.push(...branchesIn(row)))
  try {
    return await machine.call('restore', args)
  } finally {
    running = false
    const after = filesOn(machine)
    for (const file of before)
      if (!after.some(({ size, mtime }) => size === file.size && mtime === file.mtime)) ledger.gaveUp(file)
    for (const { node } of linked) {
      const attributes = kernel.fs.attributes(node)
      if (attributes.links === 0) turn.gaveUp(attributes)
    }
  }
}

export const RESTORES = {
  'restore a version': [
    3,
    async (turn) => {
      const { world, machine, ledger, dice } = turn
      const path = turn.file()
      const { version, size } =
        dice.pick((await machine.call('history', { path })).filter((it) => !it.current)) ?? skip()
      const earlier = new Set(
        world.machines
          .flatMap(rowsOn)
          .flatMap(branchesIn)
          .map(({ dot }) => dot),
      )
      const { restored } = await restore(turn, { path, version })
      const made = filesOn(machine).filter((file) => file.size === size && !earlier.has(file.dot))
      const [brought, another] = ledger.candidates({ size })
      if (restored > 0 && !another && !brought.isCommon)
        ledger.owe(
          brought,
          machine,
          made.map(({ dot }) => dot),
        )
      return `${path} to ${size}`
    },
  ],
  'restore a moment': [
    2,
    async (turn) => {
      const { machine, dice } = turn
      const path = dice.below(4) === 0 ? '' : turn.any()
      const ago = dice.pick([50, 500, 5000, 30_000])
      const result = await restore(turn, { path, at: machine.clock.now() - ago })
      return `/${path} to ${ago} ms ago: ${JSON.stringify(result)}`
    },
  ],
}

/** However far a clock jumps, a day at most has passed. So nothing expires until there have been enough jumps. */
async function jump(turn, ms) {
  const { run, machine, dice, world } = turn
  const trashed = [...machine.replica.history.trashed()]
  if (dice.below(2) === 0) await crash(run, machine, { meanwhile: () => (machine.skewMs += ms) })
  else machine.clock.skewMs = machine.skewMs += ms
  run.jumps.set(machine, (run.jumps.get(machine) ?? 0) + 1)
  const { 'history-days': days } = await machine.call('config')
  // Setting it makes the device prune at once.
  await machine.call('config', { key: 'history-days', value: String(days) })
  await world.time.run(100)
  if (run.jumps.get(machine) >= days) return void run.shortHistories.add(machine)
  const { history, objects, stores } = machine.replica
  const rows = trashed.flatMap((row) => (isClearing(stores.get(row.store)) ? [] : (objects.get(row) ?? [])))
  const expired = rows.filter((row) => history.isExpired(row))
  assert.equal(expired.length, 0, `a jump of the clock emptied the trash of ${machine.name}`)
}

/**
 * Deletes something, lets it expire, and makes a snapshot of each store that the machine owns. If it `isBlind`, it waits
 * for no other device, as if their reports had been wrong.
 */
async function forget(turn, { isBlind = false } = {}) {
  const { machine, world } = turn
  const path = turn.any()
  turn.remove(path)
  await world.time.run(turn.dice.pick([100, 3000]))
  await turn.keepHistory(0)
  const { snapshots, replica } = machine.device
  if (isBlind) snapshots.progress.in = () => new Map()
  try {
    for (const store of replica.stores.all())
      if (replica.stores.ownRole(store.number) === 'owner') await world.time.finish(snapshots.replace(store))
  } finally {
    delete snapshots.progress.in
  }
  return path
}

export const CLOCKS = {
  'set the clock': [
    3,
    async (turn) => {
      const days = turn.dice.pick([-400, -2, 2, 60, 60, 4000])
      await jump(turn, days * DAY_MS)
      return `by ${days} days`
    },
  ],
  'forget deleted files': [4, (turn) => forget(turn)],
  'forget without reports': [2, (turn) => forget(turn, { isBlind: true })],
  'let history age': [
    1,
    async (turn) => {
      await turn.keepHistory(2)
      for (let day = 0; day < 3; day++) await jump(turn, DAY_MS)
    },
  ],
}
