import { execFileSync } from 'node:child_process'
import fs from 'node:fs'
import { join } from 'node:path'
import t from 'tap'
import { Sandbox } from '../../../scripts/sandbox.js'
import { seededBytes } from '../../support/seeded.js'
import { plainTree } from '../../support/damage.js'

const FILES = { saved: 'in the database\n', last: 'in the journal\n' }
const skip = process.getuid() !== 0 && 'mounting needs root'

const sandbox = new Sandbox()
t.teardown(() => sandbox.close())
const original = sandbox.device('original')
await original.mount()
await original.sh('echo in the database > saved')
await original.unmount()
await original.mount()
await original.sh('echo in the journal > last; kill -9 "$1"', original.pid)

/** A copy of the home's data alone, without any lock file. */
function backup(name, prepare = () => {}) {
  const device = sandbox.device(name)
  fs.mkdirSync(device.home)
  prepare(device.home)
  const filter = (path) => !/(-lock|spare)$/.test(path)
  fs.cpSync(join(original.home, 'data'), join(device.home, 'data'), { recursive: true, filter })
  return device
}

async function givesAll(t, device) {
  const listing = () => String(execFileSync('find', [device.home, '-printf', '%p %s %T@\n']))
  const before = listing()
  t.match(await device.run('fsck'), /no damage/)
  await device.run('export', `${device.name}-out`)
  t.strictSame(plainTree(sandbox.path(`${device.name}-out`)), FILES)
  t.match(await device.attempt('fsck', '--repair'), { code: 1, stderr: /read-only or full/ })
  t.equal(listing(), before)
}

t.test('fsck and export work on read-only media', { skip }, async (t) => {
  const device = backup('read-only')
  execFileSync('mount', ['--bind', '-o', 'ro', device.home, device.home])
  await givesAll(t, device)
})

t.test('and on a disk with not one block free', { skip }, async (t) => {
  const device = backup('full', (home) =>
    execFileSync('mount', ['-t', 'tmpfs', '-o', 'size=8m', 'tmpfs', home]),
  )
  t.throws(() => fs.writeFileSync(join(device.home, 'filler'), Buffer.alloc(8 << 20)), { code: 'ENOSPC' })
  await givesAll(t, device)
})

const DAMAGE = {
  'is overwritten': (bytes) => seededBytes(bytes.length),
  'is cut short': (bytes) => bytes.subarray(0, 8192),
  'has only its header left': (bytes) => bytes.fill(0x55, 8192),
}

for (const [how, damage] of Object.entries(DAMAGE)) {
  t.test(`a database that ${how} is reported, exported and rebuilt`, async (t) => {
    const device = backup(how)
    const database = join(device.home, 'data/database.mdb')
    const damaged = damage(fs.readFileSync(database))
    fs.writeFileSync(database, damaged)
    t.match(await device.attempt('fsck'), {
      code: 1,
      stdout: /database in .* is damaged/,
      stderr: /--repair/,
    })
    t.match(await device.attempt('export', `${how} out`), {
      code: 0,
      stderr: /database in .* cannot be read/,
    })
    t.strictSame(plainTree(sandbox.path(`${how} out`)), FILES)
    t.ok(fs.readFileSync(database).equals(damaged), 'neither has changed it')
    t.match(await device.run('fsck', '--repair'), /Repaired the database.*with every record.*no damage/s)
  })
}
