// Makes four homes that have been in use together, with the code of a built release:
//   node scripts/make-lived-in-homes.js FOLDER-OF-THE-RELEASE
// test/upgrade/lived-in.test.js opens them. An archive that has been committed is never made again.
import { execFileSync } from 'node:child_process'
import fs from 'node:fs'
import { tmpdir } from 'node:os'
import { join, resolve } from 'node:path'
import { fileURLToPath, pathToFileURL } from 'node:url'
import { LARGE } from '../test/fixtures/contents.js'

const { O_WRONLY, O_APPEND, O_TRUNC } = fs.constants
const ROOT = 1
const WEEK_SECONDS = 7 * 86_400

if (!process.argv[2]) throw new Error('Name the folder of a built release.')
const release = resolve(process.argv[2])
const load = (path) => import(pathToFileURL(join(release, path)))
const { encodeChanges } = await load('dist/storage/changes.js')
const { openRealDisk } = await load('dist/storage/real-disk.js')
const { invite } = await load('test/sim/sharing.js')
const { World } = await load('test/sim/world.js')
const { version } = JSON.parse(fs.readFileSync(join(release, 'package.json'), 'utf8'))
const archive = fileURLToPath(new URL(`../test/fixtures/lived-in/${version}.tar.gz`, import.meta.url))

// The devices are simulated, so that nothing of the machine that runs this gets in.
const world = new World(1)
world.checkpointEvery = 6
const [a, b, guest] = [await world.add('a'), await world.add('b'), await world.add('guest')]
const server = await world.add('server', 0, { server: true })

async function write(machine, files) {
  for (const [path, text] of Object.entries(files)) machine.kernel.write(path, text)
  await machine.publish()
}

/** Lets enough time pass that the next version is kept apart from the last, and brings all into step. */
async function later() {
  await world.heal()
  await world.time.run(120_000)
}

function leaveOpen({ kernel }, path, flags, text) {
  const { node, handle } = kernel.open(path, O_WRONLY | flags)
  return world.time.finish(kernel.fs.write(handle, kernel.fs.attributes(node).size, Buffer.from(text)))
}

// Devices a and b are one user's. They share `team` with a guest, and both users are enrolled in the server.
await world.link(a, b)
for (const user of [a, guest]) await server.call('join', await user.call('enroll'))
for (const folder of ['team', 'media', 'attic', 'old']) a.kernel.mkdir(folder)
await write(a, { 'team/plan': 'plan 1', 'team/dropped': 'dropped by the guest' })
await invite(world, a, 'team', guest, 'editor')
await write(a, {
  '.bbfsignore': 'local\n',
  notes: 'notes 1',
  both: 'common',
  deleted: 'in the trash',
  doomed: 'deleted offline',
  moving: 'moved into the share',
  renaming: 'renamed offline',
  rewritten: 'before the rewrite',
  'old/inner': 'in a deleted folder',
  'attic/box': 'expelled from b',
  'media/large': LARGE,
  'media/log': 'first line\n',
  'media/pinned': 'pinned on b',
})
await write(guest, { own: 'private to the guest' })
a.kernel.fs.symlink(ROOT, 'link', Buffer.from('notes'))
await later()

await write(b, { notes: 'notes 2' })
await write(guest, { 'team/plan': 'plan 2' })
guest.kernel.remove('team/dropped')
a.kernel.remove('deleted')
a.kernel.removeTree('old')
await a.kernel.rename('moving', 'team/moved')
await later()

world.partition()
for (const machine of [a, b]) await write(machine, { both: `from ${machine.name}` })
await write(a, { local: 'stays on a' })
await later()

await b.call('evict', { path: 'media', force: false })
await b.call('pin', { path: 'media/pinned' })
await b.call('expel', { path: 'attic', force: false })
await b.call('config', { key: 'history-days', value: '45' })
const { key: recoveryKey } = await a.call('makeRecoveryKey')
const open = { lifetimeSeconds: WEEK_SECONDS }
const { code: invitation } = await a.call('share', { path: 'team', role: 'viewer', ...open })
const { code: linkCode } = await b.call('createLinkCode', open)
await later()

// Only the server has this file of the guest's, apart from the guest.
world.partition()
await write(guest, { 'team/relayed': 'left with the server' })
await world.meet(guest, server)

// Nobody hears of the work that follows.
await write(a, { notes: 'notes 3', 'unsent-a': 'unsent by a', 'team/from-a': 'shared by a' })
await write(b, { 'unsent-b': 'unsent by b', 'team/from-b': 'shared by b' })
await write(guest, { 'team/plan': 'plan 3', 'unsent-guest': 'unsent by the guest' })
a.kernel.fs.setExtended(a.kernel.nodeOf('notes'), 'user.colour', Buffer.from('green'))
a.kernel.fs.setAttributes(a.kernel.nodeOf('notes'), { mode: 0o640, mtime: 1_500_000_000_000_000_000n })
b.kernel.remove('doomed')
await b.kernel.rename('renaming', 'renamed')
await world.quiet()

// The guest and the server stop cleanly. Devices a and b are killed with files open.
for (const machine of [guest, server]) {
  await world.time.finish(machine.device.close())
  await world.time.finish(machine.storage.close())
}
await leaveOpen(a, 'draft', 0, 'never closed')
await leaveOpen(a, 'rewritten', O_TRUNC, 'half a rewr')
await leaveOpen(b, 'media/log', O_APPEND, 'appended while evicted\n')
await world.time.finish(Promise.all([a, b].map(({ storage }) => storage.database.durable())))
for (const machine of [a, b]) machine.kill()

const folder = fs.mkdtempSync(join(tmpdir(), 'bbfs-fixture-'))
try {
  for (const { name, disk, faults } of world.machines) {
    if (faults.length > 0) throw new Error(`${name} logged a fault: ${faults[0]}`)
    const data = join(folder, name, 'data')
    const backend = openRealDisk(data).attach().openBackend()
    backend.writeSync(encodeChanges([...disk.entries.entries()].map(([key, value]) => ({ key, value }))))
    await backend.close()
    for (const [file, { bytes }] of disk.files) fs.writeFileSync(join(data, file), bytes)
  }
  const notes = { stoppedAtMs: world.time.now, recoveryKey, invitation, linkCode }
  fs.writeFileSync(join(folder, 'notes.json'), JSON.stringify(notes))
  const anonymous = ['--owner=0', '--group=0', '--numeric-owner', '--mtime=@0', '--sort=name']
  const contents = ['--exclude=spare', '--exclude=*-lock', '-C', folder, ...fs.readdirSync(folder)]
  execFileSync('tar', [...anonymous, '-czf', archive, ...contents])
} finally {
  fs.rmSync(folder, { recursive: true })
}
console.log(`Wrote ${archive}`)
