// scripts/make-lived-in-homes.js tells the story of these homes.
import fs from 'node:fs'
import { join } from 'node:path'
import t from 'tap'
import { cluster, mountWithTripwire, settle } from '../../e2e/harness.js'
import { LARGE } from '../../fixtures/contents.js'
import { createAndDelete, expire } from '../../support/churn.js'
import { plainTree } from '../../support/damage.js'
import { livedInWorld, NAMES, unpackHomes } from './homes.js'

const APPENDED = 'first line\nappended while evicted\n'
const REWRITE = ['before the rewrite', 'half a rewr']

const TEAM = { team: null, 'team/moved': 'moved into the share', 'team/plan': 'plan 2' }
const COMMON = {
  ...TEAM,
  '.bbfsignore': 'local\n',
  both: ['from a', 'from b'],
  media: null,
  'media/pinned': 'pinned on b',
}
const ATTIC = { attic: null, 'attic/box': 'expelled from b' }
const UNSENT = {
  a: { notes: 'notes 3', draft: 'never closed', 'unsent-a': 'unsent by a', 'team/from-a': 'shared by a' },
  b: { renamed: 'renamed offline', 'unsent-b': 'unsent by b', 'team/from-b': 'shared by b' },
  guest: { 'team/plan': 'plan 3', 'team/relayed': 'left with the server' },
}
const GUESTS_OWN = { own: 'private to the guest', 'unsent-guest': 'unsent by the guest' }
const SYNCED = {
  ...COMMON,
  ...UNSENT.a,
  ...UNSENT.b,
  ...UNSENT.guest,
  'media/large': LARGE,
  'media/log': APPENDED,
}
const SYNCED_TEAM = Object.fromEntries(Object.entries(SYNCED).filter(([path]) => path.startsWith('team')))

/** Leaves out the link and the half-rewritten file, which have checks of their own. */
async function filesOf(machine, options) {
  const tree = await machine.tree(options)
  delete tree.link
  delete tree.rewritten
  return tree
}

/** The text of each version, newest first. */
async function versionsOf(machine, path) {
  const texts = []
  for (const { version } of await machine.call('history', { path }))
    texts.push(atob((await machine.call('read', { path, version, offset: 0 })).data))
  return texts
}

const trashOf = async (machine) => (await machine.call('trash')).map(({ path }) => path).sort()
const namesIn = (list) => list.map(({ name }) => name).sort()
const membersOf = async (machine) =>
  (await machine.call('members', { path: 'team' })).map(({ name, role }) => `${name}: ${role}`).sort()

async function checkSound(t, world) {
  for (const machine of world.machines) {
    t.strictSame((await machine.call('fsck', { repair: false })).damage, [], `fsck on ${machine.name}`)
    // While b is alone, it rightly logs that it cannot fetch the start of the file that it appended to.
    const faults = machine.faults.filter((fault) => !/no connected device has/.test(fault))
    t.strictSame(faults, [], `faults of ${machine.name}`)
  }
}

async function checkPresence(t, b) {
  const presence = async (path) => (await b.call('pathStatus', { path })).presence
  t.equal(await presence('media/large'), 'on-demand')
  t.equal(await presence('media/pinned'), 'pinned')
  t.strictSame(await b.call('expelled'), ['attic'])
}

t.test('the homes of 0.1.0', async (t) => {
  const { world, a, b, guest, server, invitation, linkCode, recoveryKey } = await livedInWorld(t)
  for (const machine of world.machines) await machine.start()
  await world.quiet()

  await t.test('a device alone has its files, drafts, history and trash', async (t) => {
    t.strictSame(await filesOf(a), {
      ...COMMON,
      ...ATTIC,
      ...UNSENT.a,
      doomed: 'deleted offline',
      renaming: 'renamed offline',
      local: 'stays on a',
      'media/large': LARGE,
      'media/log': 'first line\n',
    })
    const { kernel } = a
    t.equal(String(kernel.fs.readLink(kernel.nodeOf('link'))), 'notes')
    t.match(kernel.stat('notes'), { mode: 0o100640, mtime: 1_500_000_000_000_000_000n })
    t.equal(String(kernel.fs.getExtended(kernel.nodeOf('notes'), 'user.colour')), 'green')
    t.ok((await a.call('pathStatus', { path: 'local' })).localOnly)
    t.strictSame(await versionsOf(a, 'notes'), ['notes 3', 'notes 2', 'notes 1'])
    t.ok(REWRITE.includes(await a.read('rewritten')))
    t.strictSame((await versionsOf(a, 'rewritten')).sort(), REWRITE, 'neither side of the rewrite is lost')
    t.strictSame(await versionsOf(a, 'team/plan'), ['plan 2', 'plan 1'], 'what two stores list shows once')
    t.strictSame(await trashOf(a), ['deleted', 'old', 'old/inner', 'team/dropped'])
    t.strictSame(namesIn(await a.call('devices')), ['a', 'b', 'recovery key'])
  })

  await t.test('a device alone remembers what it evicted, pinned and expelled', async (t) => {
    const unreadable = { 'media/large': '', 'media/log': '' }
    const expected = { ...COMMON, ...UNSENT.b, ...unreadable, notes: 'notes 2' }
    t.strictSame(await filesOf(b, { partly: true }), expected)
    t.equal(b.kernel.stat('media/large').size, LARGE.length)
    t.equal(b.kernel.stat('media/log').size, APPENDED.length)
    await checkPresence(t, b)
    t.match(await b.call('config'), { 'history-days': 45 })
    t.strictSame(await versionsOf(b, 'notes'), ['notes 2', 'notes 1'])
    t.strictSame(await trashOf(b), ['deleted', 'doomed', 'old', 'old/inner', 'team/dropped'])
  })

  await t.test('the guest and the server alone know the share and each other', async (t) => {
    t.strictSame(await filesOf(guest), { ...TEAM, ...UNSENT.guest, ...GUESTS_OWN })
    t.strictSame(await versionsOf(guest, 'team/plan'), ['plan 3', 'plan 2', 'plan 1'])
    t.strictSame(await trashOf(guest), ['team/dropped'])
    for (const machine of [a, b, guest]) {
      t.strictSame(await membersOf(machine), ['user of a: owner', 'user of guest: editor'])
      t.match(await machine.call('servers'), { length: 1, 0: { devices: ['server'] } })
    }
    t.strictSame(namesIn(await server.call('users')), ['user of a', 'user of guest'])
    await checkSound(t, world)
  })

  await t.test('the server passes on what was left with it', async (t) => {
    await world.meet(a, server)
    t.equal(await a.read('team/relayed'), 'left with the server')
  })

  await t.test("everybody's unsent work arrives", async (t) => {
    await world.heal()
    t.strictSame(await filesOf(a), { ...SYNCED, ...ATTIC, local: 'stays on a' })
    t.strictSame(await filesOf(b), SYNCED)
    t.strictSame(await filesOf(guest), { ...SYNCED_TEAM, ...GUESTS_OWN })
    t.equal(await b.read('rewritten'), await a.read('rewritten'))
    t.strictSame(await versionsOf(b, 'notes'), ['notes 3', 'notes 2', 'notes 1'])
    await checkPresence(t, b)
    for (const { api } of world.machines) t.strictSame(api.status().problems, [])
    await checkSound(t, world)
  })

  await t.test('the recovery key brings everything back from the server', async (t) => {
    const fresh = await world.add('fresh')
    world.partition([fresh, server])
    await fresh.call('recover', { key: recoveryKey })
    await world.quiet()
    t.strictSame(await filesOf(fresh), { ...SYNCED, ...ATTIC })
  })

  await t.test('the open codes still work', async (t) => {
    const [viewer, third] = [await world.add('viewer'), await world.add('third')]
    await world.heal()
    t.match(await viewer.call('join', { code: invitation }), { path: 'team', role: 'viewer' })
    await third.call('link', { code: linkCode })
    await world.quiet()
    t.strictSame(await filesOf(viewer), SYNCED_TEAM)
    t.strictSame(await filesOf(third), { ...SYNCED, ...ATTIC })
  })

  await t.test('the trash can be restored and the conflict resolved, and that lasts', async (t) => {
    for (const path of ['deleted', 'old', 'doomed']) await b.call('restore', { path })
    const [{ branches }] = await a.call('conflicts')
    await a.call('resolve', { path: 'both', keep: branches.find(({ device }) => device === 'b').version })
    await world.quiet()
    for (const machine of [a, b, guest, server]) {
      await machine.crash({ power: true })
      await world.quiet()
    }
    const restored = {
      deleted: 'in the trash',
      doomed: 'deleted offline',
      old: null,
      'old/inner': 'in a deleted folder',
    }
    t.strictSame(await filesOf(a), { ...SYNCED, ...ATTIC, ...restored, both: 'from b', local: 'stays on a' })
    await checkSound(t, world)
  })
})

t.test('an old recovery key works though no device of its user was ever upgraded', async (t) => {
  const { world, server, guest, recoveryKey } = await livedInWorld(t)
  for (const machine of [server, guest]) await machine.start()
  const fresh = await world.add('fresh')
  world.wires.setReachable('fresh', 'guest', false)
  await fresh.call('recover', { key: recoveryKey })
  await world.quiet()
  t.match(await fresh.read('notes'), /^notes \d$/)
  t.match(fresh.api.status().stores, [{}, { path: 'team', role: 'owner' }])
  t.equal(fresh.api.servers().length, 1)
  const { id } = fresh.api.members({ path: ['team'] }).find(({ self }) => !self)
  await fresh.call('setMember', { path: 'team', user: id, role: 'viewer' })
  await world.meet(server, guest, fresh)
  t.equal(guest.api.status().stores[1].role, 'viewer')
})

for (const report of ['an old report', 'no report']) {
  t.test(`a deletion from before the upgrade waits for a device with ${report}`, async (t) => {
    const { world, a, b } = await livedInWorld(t)
    await b.start()
    if (report === 'no report') {
      const { database } = b.replica
      for (const table of [database.table('reports'), database.table("devices' progress")])
        database.transact(() => table.range({ limit: 100 }).forEach(([key]) => table.delete(key)))
      await b.crash()
    }
    await world.quiet()
    await createAndDelete(b, 60)
    await expire(world, [b])
    t.ok(b.device.snapshots.snapshotStore.forgets(b.replica.stores.root))
    await a.start()
    await world.meet(a, b)
    for (const { kernel } of [a, b]) t.notOk(kernel.stat('doomed'))
  })
}

// Nothing here depends on history, which the real date may have made expire.
t.test('a home of 0.1.0 opens on a full disk, and is upgraded before its first change', async (t) => {
  const { world, a, b } = await livedInWorld(t)
  for (const machine of [a, b]) {
    const { disk } = machine
    disk.foreignBytes = disk.totalBytes
    await machine.start()
    await world.time.run(120_000)
    t.match(await machine.read('notes'), /^notes \d$/)
    t.equal(machine.api.status().stores[1].role, 'owner')
    disk.foreignBytes = 0
    machine.kernel.mkdir('new')
    t.ok(machine.replica.database.table('upgrades done').get('kept content'))
  }
  await world.meet(a, b)
  t.equal(await a.read('media/log'), APPENDED)
})

t.test('real daemons upgrade one by one, are killed halfway, and exchange their unsent work', async (t) => {
  const homes = unpackHomes(t)
  const { sandbox, ...devices } = await cluster(t, [...NAMES, 'fresh'], { mounted: false })
  const { a, b, guest, server, fresh } = devices
  for (const name of NAMES) fs.cpSync(join(homes, name), devices[name].home, { recursive: true })
  const killedAt = async (device, module, path, call) =>
    t.match(await mountWithTripwire(sandbox, device, { module, path, call }), { code: 1, stderr: /SIGKILL/ })

  // First while the database is being rewritten, and then while its tables are being converted.
  await killedAt(a, 'db/lmdb-backend.js', 'LmdbBackend.prototype.writeSync', 1)
  await killedAt(a, 'tree/kept.js', 'KeptContent.prototype.add', 3)
  await a.mount()
  await a.sh('printf "after the upgrade" > team/new')
  await server.run('server')
  await settle(a, server)
  t.equal(await a.sh('cat team/relayed'), UNSENT.guest['team/relayed'], 'from a guest who has not upgraded')
  await a.unmount()

  await killedAt(b, 'tree/kept.js', 'KeptContent.prototype.add', 2)
  await b.mount()
  await settle(b, server)
  t.equal(await b.sh('cat unsent-a team/new'), 'unsent by aafter the upgrade', 'while a is off')

  await killedAt(guest, 'tree/kept.js', 'KeptContent.prototype.add', 1)
  await Promise.all([a.mount(), guest.mount()])
  await settle(a, b, guest, server)
  const added = { 'team/new': 'after the upgrade' }
  t.strictSame(plainTree(guest.mountpoint), { ...SYNCED_TEAM, ...GUESTS_OWN, ...added })
  t.has(plainTree(a.mountpoint), { ...SYNCED, ...ATTIC, ...added, both: 'from a', link: '-> notes' })
  t.has(plainTree(b.mountpoint), { ...SYNCED, ...added, both: 'from b' })
  for (const device of [a, b, guest, server]) {
    t.strictSame((await device.call('status')).problems, [], `the status of ${device.name}`)
    t.strictSame((await device.call('fsck', { repair: false })).damage, [], `fsck on ${device.name}`)
  }

  await fresh.mount()
  await fresh.call('recover', { key: JSON.parse(fs.readFileSync(join(homes, 'notes.json'))).recoveryKey })
  await settle(fresh, server)
  t.has(plainTree(fresh.mountpoint), { ...SYNCED, ...added, both: 'from a' }, 'the old recovery key works')
})
