// Makes the home that every later release must open: node scripts/make-fixture.js
// It refuses to replace a fixture, since one that a release has made is never made again.
import assert from 'node:assert/strict'
import { execFileSync } from 'node:child_process'
import fs from 'node:fs'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { fileURLToPath } from 'node:url'
import { encodeChanges } from '../dist/db/changes.js'
import { openRealDisk } from '../dist/db/real-disk.js'
import { LARGE } from '../test/fixtures/contents.js'
import { invite } from '../test/sim/sharing.js'
import { World } from '../test/sim/world.js'

const ROOT = 1
const { version } = JSON.parse(fs.readFileSync(new URL('../package.json', import.meta.url), 'utf8'))
const archive = fileURLToPath(new URL(`../test/fixtures/home-${version}.tar.gz`, import.meta.url))
if (fs.existsSync(archive)) {
  console.error(
    `${archive} exists. Raise the version, or delete the file if that version is not released yet.`,
  )
  process.exit(1)
}
// A home in the present format must never pass for one of release 0.1.0, whose format is 1.
assert.notEqual(version, '0.1.0', 'Only release 0.1.0 itself can make its fixture')

// Simulated devices, so that nothing of the machine that runs this gets in.
const world = new World(1)
world.snapshotEvery = 6
const [a, b, guest] = [await world.add('a'), await world.add('b'), await world.add('guest')]
await world.link(a, b)
const { kernel } = a
kernel.mkdir('team')
kernel.write('team/plan', 'shared')
await invite(world, a, 'team', guest, 'editor')
const first = {
  notes: 'first',
  deleted: 'in the trash',
  both: 'common',
  large: LARGE,
  '.bbfsignore': 'local\n',
}
for (const [path, text] of Object.entries(first)) kernel.write(path, text)
kernel.fs.symlink(ROOT, 'link', Buffer.from('notes'))
await world.heal()
world.partition()
await world.time.run(120_000)
kernel.write('notes', 'second')
kernel.write('local', 'stays here')
kernel.remove('deleted')
for (const machine of [a, b]) machine.kernel.write('both', `from ${machine.name}`)
await world.heal()
kernel.fs.setExtended(kernel.nodeOf('notes'), 'user.colour', Buffer.from('green'))
kernel.fs.setAttributes(kernel.nodeOf('notes'), { mode: 0o640, mtime: 1_500_000_000_000_000_000n })
await world.heal()
assert.ok(a.replica.database.table('checkpoints').range({ limit: 1 }).length > 0)
// The device stops here, with this draft in its journal and not yet in its database.
const draft = kernel.open('draft', fs.constants.O_WRONLY)
kernel.fs.write(draft.handle, 0, Buffer.from('never closed'))
await world.time.finish(a.storage.database.durable())

const home = fs.mkdtempSync(join(tmpdir(), 'bbfs-fixture-'))
try {
  const backend = openRealDisk(join(home, 'data')).attach().openBackend()
  backend.writeSync(encodeChanges([...a.disk.entries.entries()].map(([key, value]) => ({ key, value }))))
  await backend.close()
  for (const [name, { bytes }] of a.disk.files) fs.writeFileSync(join(home, 'data', name), bytes)
  const anonymous = ['--owner=0', '--group=0', '--numeric-owner', '--mtime=@0', '--sort=name']
  execFileSync('tar', [
    ...anonymous,
    '--exclude=spare',
    '--exclude=*-lock',
    '-czf',
    archive,
    '-C',
    home,
    'data',
  ])
} finally {
  fs.rmSync(home, { recursive: true })
}
console.log(`Wrote ${archive}`)
