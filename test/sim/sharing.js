/** What users do about sharing, and what must hold of shared stores once all is quiet. */
import assert from 'node:assert/strict'
import { isRevoked } from '../../dist/members/access.js'
import { ROOT_STORE } from '../../dist/log/stores.js'
import { skip } from './actions.js'
import { areSplit, desktops, userOf } from './inspect.js'
import { isFolder } from './kernel.js'

const ROLES = ['viewer', 'editor', 'editor', 'owner']

export { userOf }

export function sharedFolders({ api }) {
  return api
    .status()
    .stores.slice(1)
    .map(({ path }) => path)
}

export function anyShare({ machine, dice }) {
  return dice.pick(sharedFolders(machine)) ?? skip()
}

/** The two must meet for this, if only for a moment. */
export async function invite(world, host, path, guest, role, place) {
  const { code } = await host.call('share', { path, role })
  return join(world, host, guest, code, place)
}

function join(world, host, guest, code, place) {
  world.wires.setReachable(host.name, guest.name, true)
  return guest.call('join', { code, path: place, timeoutSeconds: 30 })
}

export async function share(turn, path) {
  const { world, machine, dice, readers } = turn
  const guest = dice.pick(desktops(world).filter((other) => userOf(other) !== userOf(machine))) ?? skip()
  const role = dice.pick(ROLES)
  const { code, store } = await machine.call('share', { path, role })
  for (const member of [machine, guest]) readers.admit(member, store)
  await join(world, machine, guest, code)
  return `${path} with ${guest.name} as ${role}`
}

async function setRole(turn, role) {
  const path = anyShare(turn)
  const { id, name } = turn.dice.pick(await turn.machine.call('members', { path })) ?? skip()
  await turn.machine.call('setMember', { path, user: id, role })
  turn.run.rightsChanged = true
  return `${name} in ${path} to ${role}`
}

export async function leave({ run, machine }, path, force) {
  await machine.call('leave', { path, force })
  run.rightsChanged = true
  return `leaves ${path}`
}

export const SHARING_ACTIONS = {
  'share a folder': [4, (turn) => share(turn, turn.any(isFolder))],
  invite: [3, (turn) => share(turn, anyShare(turn))],
  'move into a share': [
    8,
    (turn) => turn.move(turn.any(), `${anyShare(turn)}/${turn.dice.pick([...'abc'])}`),
  ],
  'change a role': [4, (turn) => setRole(turn, turn.dice.pick(ROLES))],
  'remove a member': [2, (turn) => setRole(turn, 'none')],
  leave: [1, (turn) => leave(turn, anyShare(turn), false)],
}

/** Any two devices that count each other as members of a store agree on it, and it has an owner. */
export function checkStoresAgree(world) {
  const listed = new Map(desktops(world).map((machine) => [machine, machine.api.status().stores]))
  const views = desktops(world).flatMap((machine) => {
    const { api, replica } = machine
    const joined = listed.get(machine).filter(({ role }) => role !== 'none')
    return joined.map(({ id, version, path }) => {
      const store = replica.stores.byId(id)
      const members = store.number === ROOT_STORE ? [] : api.members({ path: path.split('/') })
      assert.ok(
        store.number === ROOT_STORE || members.some((it) => it.role === 'owner'),
        `${path} has no owner`,
      )
      const counts = (other) => !!replica.stores.roleOf(store, other.machine.replica.identity.certificate)
      return {
        machine,
        id,
        path,
        counts,
        state: { version, members: members.map((it) => `${it.name} ${it.role}`) },
      }
    })
  })
  for (const one of views) {
    checkNobodyIsShutOut(listed, one, views)
    for (const other of views.filter(({ id }) => id === one.id)) {
      // Someone invited by an owner who had just been removed believes in a membership that nobody else does.
      if (!one.counts(other) || !other.counts(one)) continue
      if (areSplit(one.machine, other.machine, one.id)) {
        for (const { machine } of [one, other]) checkSplitIsTold(machine)
        continue
      }
      assert.deepEqual(
        one.state,
        other.state,
        `${one.machine.name} and ${other.machine.name} differ on ${one.path}`,
      )
    }
  }
}

function checkSplitIsTold({ api, name }) {
  const isTold = api.status().problems.some((problem) => /each removed/.test(problem))
  assert.ok(isTold, `${name} is on one side of a split, and does not say so`)
}

/** Whoever an undisputed owner counts as a member, and has the folder, is one in their own eyes too. */
function checkNobodyIsShutOut(listed, one, views) {
  const same = views.filter(({ id }) => id === one.id)
  const owns = listed.get(one.machine).find(({ id }) => id === one.id).role === 'owner'
  if (!owns || same.some((other) => !other.counts(one))) return
  for (const machine of [...listed.keys()].filter((machine) => one.counts({ machine }))) {
    // A device takes nothing from a sibling that it has removed, and may have no other reason to be online to say so.
    if (isRevoked(machine.replica.stores.root.access, one.machine.replica.identity.certificate)) continue
    const { role } = listed.get(machine).find(({ id }) => id === one.id) ?? {}
    assert.notEqual(role, 'none', `${machine.name} is shut out of ${one.path} of ${one.machine.name}`)
  }
}
