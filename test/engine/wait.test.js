import t from 'tap'
import { damageOn } from '../support/damage.js'
import { apart } from '../sim/scene.js'

async function scene() {
  const made = await apart('ab', async (kernel, { machines }) => {
    kernel.mkdir('S')
    await machines[0].call('share', { path: 'S' })
  })
  await made.world.heal()
  return made
}

const ENDINGS = {
  deleted: (kernel) => kernel.remove('S/new'),
  'moved back': (kernel) => kernel.rename('S/new', 'new'),
  'saved over another': (kernel) => kernel.rename('S/new', 'S/document'),
}

for (const [ending, finish] of Object.entries(ENDINGS)) {
  t.test(`wait ends after a new file is moved into a shared folder and at once ${ending}`, async (t) => {
    const { world, a, b } = await scene()
    a.kernel.write('S/document', 'old')
    await world.quiet()
    a.kernel.write('new', 'text')
    a.kernel.rename('new', 'S/new')
    finish(a.kernel)
    for (const machine of [a, b])
      t.match(await machine.call('wait', { timeoutSeconds: 5 }), { missingFiles: 0 })
    t.strictSame(await b.tree(), await a.tree())
    t.strictSame(await damageOn(a), [])
  })
}

t.test('fsck finds and drops a queued file that is gone, which would hold wait up', async (t) => {
  const { a } = await scene()
  const { database, localContent, objects } = a.replica
  const gone = { store: objects.rootFolder().store, id: 'f'.repeat(32) }
  const { queue } = localContent
  database.transact(() => queue.reindex(undefined, { ...gone, holding: { queued: queue.ticket('branch') } }))
  t.match(await damageOn(a), [{ problem: /queue of files to fetch names one that is gone/ }])
  t.strictSame(await damageOn(a, true), [])
  t.match(await a.call('wait', { timeoutSeconds: 5 }), { missingFiles: 0 })
})
