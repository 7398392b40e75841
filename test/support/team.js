import { checkStoresAgree, invite, userOf } from '../sim/sharing.js'
import { World } from '../sim/world.js'

/** Machine `a` shares the folder S, which holds `file`, with one user for each entry of `roles`. */
export async function team(roles, { seed = 1 } = {}) {
  const world = new World(seed)
  const a = await world.add('a')
  a.kernel.mkdir('S')
  a.kernel.write('S/file', 'first')
  for (const [name, role] of Object.entries(roles)) await invite(world, a, 'S', await world.add(name), role)
  await world.heal()
  return { world, ...Object.fromEntries(world.machines.map((machine) => [machine.name, machine])) }
}

export async function addDevice(world, sibling, name) {
  const machine = await world.add(name)
  await world.link(sibling, machine)
  await world.heal()
  return machine
}

export function setRole(owner, member, role, path = 'S') {
  return owner.call('setMember', { path, user: userOf(member), role })
}

/** As `status` shows it. */
export function storeAt(machine, path = 'S') {
  return machine.api.status().stores.find((store) => store.path === path)
}

/** Roles by the name of each user's first machine. */
export function rolesOn(machine) {
  const members = machine.api.members({ path: ['S'] })
  return Object.fromEntries(members.map(({ name, role }) => [name.replace('user of ', ''), role]))
}

/** Asserts that the machines show `expected`, and have one version of S. */
export async function agree(t, machines, expected) {
  for (const machine of machines) {
    t.strictSame(await machine.tree(), expected, `the tree on ${machine.name}`)
    t.equal(storeAt(machine).version, storeAt(machines[0]).version, `the version on ${machine.name}`)
    t.strictSame(machine.faults, [])
  }
  checkStoresAgree(machines[0].world)
}

export const UNTOUCHED = { S: null, 'S/file': 'first' }
export const kept = (name, text) => ({ 'S (kept)': null, [`S (kept)/${name}`]: text })
export const leave = (machine) => machine.call('leave', { path: 'S', force: false })

export async function addServer(world, user) {
  const server = await world.add('server', 0, { server: true })
  await server.call('join', await user.call('enroll'))
  await world.heal()
  return server
}
