// Slow, so `scripts/test --quick` leaves it out.
import t from 'tap'
import { ROOT } from '../../../dist/model/ids.js'
import { checkTree } from '../../sim/checks.js'
import { apart } from '../../sim/scene.js'
import { CALL } from '../../sim/world.js'
import { damageOn } from '../../support/damage.js'

/** By the problem that it causes: a change to the indexes of `file`. */
const BREAKS = {
  'its folder does not list it': (rows, { store, slot }) => rows.setCandidates(store, slot, []),
  'it lists something that is not in it': (rows, { store, id }) =>
    rows.setCandidates(store, { parent: ROOT, name: 'second name' }, [id]),
  'its inode number does not lead to it': (rows, { inode }) => rows.forgetInode(inode),
}

for (const [problem, damage] of Object.entries(BREAKS)) {
  t.test(`fsck and the simulator both notice that ${problem}`, async (t) => {
    const { a } = await apart('a', (kernel) => ['file', 'other'].forEach((name) => kernel.write(name, name)))
    const row = a.row('file')
    a.replica.database.transact(() => damage(a.replica.rows, row))
    t.throws(() => checkTree(a), new RegExp(`^${problem}`))
    t.match(await damageOn(a), { 0: { problem }, length: 1 })
    t.strictSame(await damageOn(a, true), [])
    t.strictSame(await a.tree(), { file: 'file', other: 'other' })
  })
}

t.test('fsck finds no fault on a device whose tree changes under it', async (t) => {
  const FILES = 600
  const { world, a, b } = await apart('ab', (kernel) => {
    kernel.mkdir('d')
    for (let file = 0; file < FILES; file++) kernel.write(`d/${file}`, `text ${file}`)
  })
  await world.heal()
  let [round, done] = [0, false]
  const checked = a.api.fsck({ repair: false }, CALL).finally(() => (done = true))
  // Simulated time does not pass during a check, so it is run one event at a time, with changes in between.
  for (; !done; round++) {
    for (const { kernel, name } of [a, b]) kernel.write(`d/new ${round}`, name)
    a.kernel.rename(`d/${round}`, `moved ${round}`)
    a.kernel.remove(`d/${FILES - 1 - round}`)
    let events = 0
    await world.time.run(1, () => events++ > 0)
  }
  t.ok(round > 5, `${round} rounds of changes`)
  t.strictSame((await checked).damage, [])
})
