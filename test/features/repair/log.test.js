// Slow, so `scripts/test --quick` leaves it out.
import t from 'tap'
import { keyOf, storeKey } from '../../../dist/log/keys.js'
import { addDevice, team } from '../../support/team.js'
import { apart, converges } from '../../sim/scene.js'
import { invite } from '../../sim/sharing.js'
import { World } from '../../sim/world.js'
import { damageOn } from '../../support/damage.js'

const FILES = { one: 'first', two: 'second' }
const flipped = (bytes) => Buffer.from(bytes).fill(bytes[20] ^ 1, 20, 21)

const COMMIT_DAMAGE = {
  'a flipped bit in its body': (signed) => ({ ...signed, body: flipped(signed.body) }),
  'a false signature': (signed) => ({ ...signed, signature: '0'.repeat(128) }),
  'an envelope that does not decode': (signed) => ({ ...signed, envelope: Buffer.of(1) }),
  'nothing left of it': () => undefined,
}

const SNAPSHOT_DAMAGE = {
  'a damaged page': ['checkpoint pages', flipped, /checkpoint has \d+ damaged or missing page/],
  'a missing page': ['checkpoint pages', () => undefined, /checkpoint has 1 damaged or missing page/],
  'a damaged header': [
    'checkpoints',
    (shelved) => ({ ...shelved, signed: { ...shelved.signed, header: Buffer.of(2) } }),
    /checkpoint has a damaged header/,
  ],
  'nothing left of it': ['checkpoints', () => undefined, /no checkpoint for the commits/],
}

/** Changes a table's entries for the machine's newest store: those that `choose` gives, or all. */
function spoil({ replica: { database, stores } }, name, damage, choose = (entries) => entries) {
  const table = database.table(name)
  const entries = table.range({ prefix: storeKey(stores.all().at(-1).log), limit: 1000 })
  for (const [key, value] of choose(entries)) {
    const damaged = damage(value)
    database.transact(() => (damaged ? table.put(key, damaged) : table.delete(key)))
  }
}

const lastButOne = (entries) => [entries.at(-2)]

function written() {
  return apart('ab', async (kernel, world) => {
    for (const [path, text] of Object.entries(FILES)) {
      kernel.write(path, text)
      await world.time.run(1000)
    }
  })
}

async function edit(machine, path) {
  for (let index = 1; index <= 40; index++) {
    machine.kernel.write(path, `edit ${index}`)
    await machine.world.time.run(1000)
  }
  await machine.world.quiet()
}

/** Two machines with one snapshot each, which have dropped commits. */
async function withSnapshots() {
  const world = await World.linked(3, ['a', 'b'])
  const [a, b] = world.machines
  await edit(a, 'file')
  world.partition()
  return { world, a, b }
}

async function repairs(t, machine, problem) {
  t.match(await damageOn(machine), [{ problem }])
  const { damage, repaired } = await machine.call('fsck', { repair: true })
  t.strictSame(damage, [])
  t.match(repaired, [{ problem }])
}

/** A new device gets everything from this machine alone. */
async function serves(t, machine, expected) {
  const { world } = machine
  const newcomer = await world.add('new')
  world.partition([machine, newcomer])
  await world.link(machine, newcomer)
  await world.quiet()
  t.strictSame(await newcomer.tree(), expected)
  await converges(t, world, expected)
}

for (const [what, damage] of Object.entries(COMMIT_DAMAGE)) {
  t.test(`a commit with ${what} is fetched again`, async (t) => {
    const { world, a } = await written()
    await world.heal()
    const before = a.api.log({ path: [] })
    spoil(a, 'commits', damage, lastButOne)
    await repairs(t, a, /log has 1 damaged or missing commit\./)
    t.strictSame(a.api.log({ path: [] }), before)
    await serves(t, a, FILES)
  })

  t.test(`a snapshot stands in for a commit with ${what} that nobody has`, async (t) => {
    const { a } = await written()
    a.kernel.write('three', 'never sent')
    await a.publish()
    spoil(a, 'commits', damage, (entries) => entries.slice(-3))
    await repairs(t, a, /log has 3 damaged or missing commits\./)
    await serves(t, a, { ...FILES, three: 'never sent' })
  })
}

t.test('no snapshot is signed over records that are damaged too', async (t) => {
  const { a } = await written()
  const { database } = a.replica
  spoil(a, 'commits', () => undefined, lastButOne)
  const row = a.row('one')
  const state = { ...row.state, mode: a.row('two').state.mode }
  database.transact(() => database.table('objects').put(keyOf(row), { ...row, state }))
  t.match(await damageOn(a, true), [{ problem: /checksum/ }, { problem: /damaged or missing commit/ }])
  t.strictSame(database.table('checkpoints').range({ limit: 1 }), [])
})

t.test('a viewer, who can make no snapshot, waits for a device that has the commit', async (t) => {
  const { world, b } = await team({ b: 'viewer' })
  world.partition()
  spoil(b, 'commits', () => undefined, lastButOne)
  t.match(await damageOn(b, true), [{ path: 'S', problem: /log has 1 damaged/ }])
  await world.heal()
  await repairs(t, b, /log has 1 damaged/)
})

for (const [what, [table, damage, problem]] of Object.entries(SNAPSHOT_DAMAGE)) {
  t.test(`an owner makes a snapshot anew in place of one with ${what}`, async (t) => {
    const { a } = await withSnapshots()
    spoil(a, table, damage)
    await repairs(t, a, problem)
    await serves(t, a, { file: 'edit 40' })
  })

  t.test(`a viewer fetches a snapshot again that has ${what}`, async (t) => {
    const world = new World(3)
    const [a, b] = [await world.add('a'), await world.add('b')]
    a.kernel.mkdir('S')
    await invite(world, a, 'S', b, 'viewer')
    world.partition()
    await edit(a, 'S/file')
    await world.heal()
    spoil(b, table, damage)
    await repairs(t, b, problem)
    await a.call('pause')
    const sibling = await addDevice(world, b, 'c')
    t.equal(await sibling.read('S/file'), 'edit 40')
  })
}
