// Slow, so `scripts/test --quick` leaves it out.
// Records that are valid, and that no honest device would write.
import t from 'tap'
import { EMPTY, MAX_CONTENT_DEPTH, MAX_FILE_BYTES } from '../../../dist/model/content.js'
import { ROOT, sha256, TRASH } from '../../../dist/model/ids.js'
import { MAX_DOTS, MAX_EXTENDED_BYTES, MAX_FOLDER_DEPTH } from '../../../dist/model/limits.js'
import { stillSyncs, withBadPeer } from '../../support/bad-peer.js'

/** `make` gives the records of one commit, which both honest devices must take. */
async function given(t, make) {
  const scene = await withBadPeer()
  const { world, a, b, bad, store } = scene
  const commit = bad.commit(store, make(bad, a.row('file').id, store))
  await bad.push(a, commit)
  bad.disconnect(a)
  await world.time.run(2000)
  t.ok(b.replica.log.has(b.replica.stores.root, commit.id))
  return scene
}

t.test('a file whose counters are at their maximum can still be renamed', async (t) => {
  const most = Number.MAX_SAFE_INTEGER
  const scene = await given(t, (bad, file, store) => [
    bad.place(file, 'file', { moves: most, journey: { count: most, store } }),
  ])
  scene.a.kernel.rename('file', 'renamed')
  await stillSyncs(t, scene)
  t.equal(await scene.b.read('renamed'), 'first')
})

t.test('a file with huge vectors can still be edited, and moved into a shared folder', async (t) => {
  const scene = await given(t, (bad, object) => [
    { type: 'replaced', object, part: 'body', vector: bad.dots(MAX_DOTS) },
    bad.record('body', object, { content: EMPTY, mtime: 0n }, bad.dots(100)),
    bad.place(object, 'deleted', {
      parent: TRASH,
      from: { parent: ROOT, name: 'file' },
      seen: bad.dots(MAX_DOTS),
    }),
  ])
  const { world, a, b } = scene
  a.kernel.write('file', 'second')
  a.kernel.mkdir('S')
  await a.call('share', { path: 'S', role: 'editor' })
  await world.time.finish(a.kernel.rename('file', 'S/file'))
  await stillSyncs(t, scene)
  t.equal(await b.read('S/file'), 'second')
})

t.test('attributes whose union is far over the limit can still be removed', async (t) => {
  const scene = await given(t, (bad, file) =>
    Array.from({ length: 40 }, (_, index) =>
      bad.record('extended', file, [{ name: `user.${index}`, value: 'x'.repeat(MAX_EXTENDED_BYTES) }]),
    ),
  )
  const [a, b] = [scene.a.kernel, scene.b.kernel]
  const [first, ...rest] = a.fs.listExtended(a.nodeOf('file'))
  a.fs.setExtended(a.nodeOf('file'), first, undefined, 'replace')
  await stillSyncs(t, scene)
  t.strictSame([rest.length, b.fs.listExtended(b.nodeOf('file'))], [3, rest])
})

t.test('folders inside themselves, lost parents and files of absurd size harm nothing else', async (t) => {
  const scene = await given(t, (bad) => {
    const [own, one, other] = [1, 2, 3].map(() => bad.newId('folder'))
    return [
      bad.place(own, 'own', { parent: own, from: { parent: own, name: 'own' } }),
      bad.place(one, 'one', { parent: other }),
      bad.place(other, 'other', { parent: one }),
      bad.place(bad.newId('folder'), 'lost', { parent: bad.newId('folder') }),
      bad.place(bad.newId('file'), 'bodiless'),
      bad.place(bad.newId('anchor'), 'no such store'),
      { type: 'replaced', object: ROOT, part: 'place', vector: bad.dots(1) },
      ...bad.file('huge', { size: MAX_FILE_BYTES, hash: sha256('huge'), depth: MAX_CONTENT_DEPTH }),
    ]
  })
  await stillSyncs(t, scene)
  const paths = ({ kernel }) => kernel.walk().map(({ path }) => path)
  t.strictSame(paths(scene.a), paths(scene.b))
})

t.test(
  'folders nested far beyond the limit stop neither sync nor status, and no more can be added',
  async (t) => {
    const scene = await given(t, (bad) => {
      const ids = Array.from({ length: Number(process.env.PEER_DEPTH ?? 2 * MAX_FOLDER_DEPTH) }, () =>
        bad.newId('folder'),
      )
      return ids.map((id, index) => bad.place(id, 'd', { parent: ids[index - 1] ?? ROOT }))
    })
    await stillSyncs(t, scene)
    t.match(await scene.a.call('pathStatus', { path: 'd' }), { presence: 'pinned' })
    const { kernel } = scene.a
    const at = (depth) => `${'d/'.repeat(depth - 1)}new`
    kernel.mkdir(at(MAX_FOLDER_DEPTH))
    t.throws(() => kernel.mkdir(at(MAX_FOLDER_DEPTH + 1)), { code: 'ENAMETOOLONG' })
    t.throws(() => kernel.rename(at(MAX_FOLDER_DEPTH), at(MAX_FOLDER_DEPTH + 1)), { code: 'ENAMETOOLONG' })
  },
)

t.test('a file with more state than one commit holds can be moved into a shared folder', async (t) => {
  const scene = await withBadPeer()
  const { world, a, b, bad, store } = scene
  const value = [1, 2, 3, 4].map((index) => ({
    name: `user.${index}`,
    value: 'x'.repeat(MAX_EXTENDED_BYTES),
  }))
  const commit = () =>
    bad.commit(
      store,
      Array.from({ length: 9 }, () => bad.record('extended', a.row('file').id, value)),
    )
  for (const each of [commit(), commit()]) await bad.push(a, each)
  bad.disconnect(a)
  a.kernel.mkdir('S')
  await a.call('share', { path: 'S', role: 'editor' })
  await world.time.finish(a.kernel.rename('file', 'S/file'))
  await stillSyncs(t, scene)
  t.equal(await b.read('S/file'), 'first')
})
