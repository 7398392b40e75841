// Slow, so `scripts/test --quick` leaves it out.
// Alone, since it starts its own script again with a small stack.
import { execFileSync, spawnSync } from 'node:child_process'
import { constants, mkdtempSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import t from 'tap'
import { MAX_FOLDER_DEPTH } from '../../../dist/model/limits.js'
import { moment } from '../../support/moments.js'
import { World } from '../../sim/world.js'
import { damageOn, exportFrom } from '../../support/damage.js'

const ROOT = 1
const NAME = 'folder'
const DEPTH = MAX_FOLDER_DEPTH + 10
const BOTTOM = `${NAME}/`.repeat(DEPTH)

// With so little stack, whatever recurses by depth fails here, and not only on a tree ten times as deep.
const SMALL_STACK = '--stack-size=120'
if (!process.execArgv.includes(SMALL_STACK)) {
  const { status } = spawnSync(process.execPath, [SMALL_STACK, process.argv[1]], { stdio: 'inherit' })
  process.exit(status ?? 1)
}

const world = await World.linked(1, ['a', 'b'])
const [a, b] = world.machines
const { fs } = a.kernel

function nest(top, depth) {
  let node = fs.make(ROOT, top, constants.S_IFDIR | 0o755, 0).node
  for (let level = 1; level < depth; level++) node = fs.make(node, NAME, constants.S_IFDIR | 0o755, 0).node
  return node
}

function removeAll() {
  const nodes = [ROOT]
  while (nodes.length <= DEPTH) nodes.push(fs.lookup(nodes.at(-1), NAME).node)
  for (const name of ['file', 'other']) fs.unlink(nodes.at(-1), name)
  for (const node of nodes.slice(0, -1).reverse()) fs.removeFolder(node, NAME)
}

/** Not through the kernel's cache, which does not hear of what `removeAll` does. */
async function textAtBottom() {
  const { data } = await a.call('read', { path: `${BOTTOM}file`, offset: 0 })
  return atob(data)
}

const bottomOfFirst = nest(NAME, DEPTH / 2)
nest('second', DEPTH / 2)
fs.rename({ parent: ROOT, name: 'second' }, { parent: bottomOfFirst, name: NAME }, { replace: false })
for (const name of ['file', 'other']) a.kernel.write(BOTTOM + name, name)
await world.heal()

t.test('a tree that a move has made deeper than the limit syncs, and has a status', async (t) => {
  t.equal(await b.read(`${BOTTOM}file`), 'file')
  await b.call('expel', { path: `${BOTTOM}other`, force: false })
  await world.meet(a, b)
  a.kernel.write(`${BOTTOM}other`, 'changed')
  await world.time.run(5000)
  t.match(
    await a.call('pathStatus', { path: NAME }),
    { sync: 'in-sync' },
    'the change is to what b has expelled',
  )
})

t.test('it is checked, and exported though its paths are too long for the kernel', async (t) => {
  t.strictSame(await damageOn(a), [])
  const out = mkdtempSync(join(tmpdir(), 'bbfs-depth-'))
  t.teardown(() => execFileSync('rm', ['-rf', out]))
  t.match(await exportFrom(a, out), { files: 2, failed: { length: 0 } })
  t.equal(String(execFileSync('find', [out, '-name', 'file', '-printf', '%d %s'])), `${DEPTH + 1} 4`)
})

t.test('it is undeleted, and taken back to earlier times', async (t) => {
  const whole = await moment(a)
  removeAll()
  const empty = await moment(a)
  t.match(await a.call('restore', { path: NAME }), { restored: DEPTH + 2 })
  t.equal(await textAtBottom(), 'file')
  t.match(await a.call('restore', { path: '', at: empty }), { deleted: DEPTH + 2 })
  t.match(await a.call('restore', { path: '', at: whole }), { restored: DEPTH + 2 })
  t.equal(await textAtBottom(), 'file')
  t.strictSame([...a.faults, ...b.faults], [])
})
