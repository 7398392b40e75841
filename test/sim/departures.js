/** `leave` and `devices remove`, above all on a device that has not heard what the others have done. */
import assert from 'node:assert/strict'
import { skip, Turn } from './actions.js'
import { each } from './clashes.js'
import { counts, desktops, userOf, within } from './inspect.js'
import { isFolder } from './kernel.js'
import { anyShare, leave, share } from './sharing.js'

const siblingsOf = ({ world, machine }) =>
  desktops(world).filter((other) => other !== machine && userOf(other) === userOf(machine))

async function removeDevice(turn) {
  const { machine, dice, run } = turn
  const { name } = dice.pick(siblingsOf(turn)) ?? skip()
  await machine.call('removeDevice', { device: name, force: dice.below(2) === 0 })
  run.rightsChanged = true
  return `removes ${name}`
}

async function shareWithNobody({ machine, readers }, path) {
  readers.admit(machine, (await machine.call('share', { path })).store)
  return path
}

/** What each member of another user shows in the store. */
function filesOfOthers({ world, machine }, storeId) {
  return desktops(world).flatMap((other) => {
    const store = other.api.status().stores.find(({ id }) => id === storeId)
    if (!store || userOf(other) === userOf(machine) || !counts(other, other, storeId)) return []
    const files = other.kernel.walk().filter((entry) => within(entry.path, store.path) && !isFolder(entry))
    return files.map(({ size }) => `${size} on ${other.name}`)
  })
}

/**
 * The device is cut off while its user's other device invites someone, and members write. Then it leaves. It had
 * nothing else to tell, so the other members must end with every file that they had.
 */
async function leaveWhileBehind(turn) {
  const { run, world, machine, dice } = turn
  const sibling = dice.pick(siblingsOf(turn)) ?? skip()
  const shared = dice.below(2) === 0 ? anyShare(turn) : await shareWithNobody(turn, turn.any(isFolder))
  const { id } = machine.api.status().stores.find(({ path }) => path === shared) ?? skip()
  const pathOn = ({ api }) => api.status().stores.find((store) => store.id === id)?.path ?? skip()
  for (const file of [...run.handles]) file.close()
  await world.heal()
  const others = world.machines.filter((other) => other !== machine)
  world.partition(others)
  const done = [await each([new Turn(run, sibling, dice)], (it) => share(it, pathOn(sibling)))]
  await world.time.run(3000)
  const writers = desktops(world).filter((other) => other !== machine && dice.below(2) === 0)
  const turns = writers.map((other) => new Turn(run, other, dice))
  done.push(await each(turns, (it) => it.write(`${pathOn(it.machine)}/${dice.pick([...'abc'])}`)))
  await world.quiet()
  const before = filesOfOthers(turn, id)
  done.push(await each([turn], () => leave(turn, pathOn(machine), dice.below(2) === 0)))
  await world.heal()
  const after = filesOfOthers(turn, id)
  const taken = before.filter((file) => !after.includes(file))
  assert.ok(
    taken.length === 0,
    `leaving took files from others: ${taken.join(', ')}, after: ${done.join('; ')}`,
  )
  return done.join('; ')
}

export const DEPARTURES = {
  'share with nobody yet': [2, (turn) => shareWithNobody(turn, turn.any(isFolder))],
  'leave by force': [1, (turn) => leave(turn, anyShare(turn), true)],
  'leave while behind': [2, leaveWhileBehind],
  'remove a device': [1, removeDevice],
  'remove a device while cut off': [
    1,
    (turn) => {
      turn.world.partition(turn.world.machines.filter((other) => other !== turn.machine))
      return removeDevice(turn)
    },
  ],
}
