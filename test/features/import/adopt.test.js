import { execFileSync } from 'node:child_process'
import fs from 'node:fs'
import { join } from 'node:path'
import t from 'tap'
import { adopt } from '../../../dist/features/import/importer.js'
import { withRealDisk } from '../../support/damage.js'
import { World } from '../../sim/world.js'

const LOG = { info() {}, warn() {} }

const run = (machine, folder) => withRealDisk(machine, adopt(machine.device, folder, LOG))

/** Has everything copied, and nothing removed. */
async function interrupted(t, files) {
  const folder = fs.realpathSync(t.testdir(files))
  for (const name of Object.keys(files)) fs.utimesSync(join(folder, name), 1000, 1000)
  const machine = await new World(1).add('a')
  const { database } = machine.replica
  database.durable = () => Promise.reject(new Error('interrupted'))
  await t.rejects(run(machine, folder), /interrupted/)
  delete database.durable
  return { folder, machine }
}

t.test('an edit that keeps the size and time of a file that was already copied is not lost', async (t) => {
  const { folder, machine } = await interrupted(t, { song: 'old tag' })
  fs.writeFileSync(join(folder, 'song'), 'new tag')
  fs.utimesSync(join(folder, 'song'), 1000, 1000)
  await run(machine, folder)
  await machine.world.quiet()
  t.strictSame(fs.readdirSync(folder), [])
  t.strictSame(await machine.tree(), { song: ['new tag', 'old tag'] })
})

t.test('nor is a change of its mode or attributes', async (t) => {
  const { folder, machine } = await interrupted(t, { file: 'text' })
  execFileSync('setfattr', ['-n', 'user.note', '-v', 'later', join(folder, 'file')])
  fs.chmodSync(join(folder, 'file'), 0o700)
  await run(machine, folder)
  const { node, mode } = machine.kernel.stat('file')
  t.equal(machine.kernel.fs.getExtended(node, 'user.note').toString(), 'later')
  t.equal(mode & 0o777, 0o700)
})

t.test('a file with many hard links is adopted under each name', async (t) => {
  const folder = fs.realpathSync(t.testdir({ 0: 'text' }))
  const names = [...'0123456789']
  for (const name of names.slice(1)) fs.linkSync(join(folder, '0'), join(folder, name))
  const machine = await new World(1).add('a')
  await run(machine, folder)
  t.strictSame(fs.readdirSync(folder), [])
  t.strictSame(await machine.tree(), Object.fromEntries(names.map((name) => [name, 'text'])))
})
