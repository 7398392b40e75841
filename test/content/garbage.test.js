import t from 'tap'
import { EMPTY } from '../../dist/model/content.js'
import { bytesOf, KIB, MIB, noFetch, onBothDisks, Rig, STORE } from '../support/rig.js'

onBothDisks(t, 'freeing 5 MB of a segment gives the space back and keeps the rest', async (t, rig) => {
  const kept = await rig.store(bytesOf('kept', 20 * MIB))
  const dropped = await rig.store(bytesOf('dropped', 5e6))
  const draft = rig.contents.createDraft(await rig.store(bytesOf('base', 300 * KIB)))
  draft.write(300 * KIB, bytesOf('draft', MIB))
  await rig.contents.collectGarbage(() => [undefined, kept, EMPTY])
  t.ok(rig.contents.usage().diskBytes < 21.4 * MIB)
  await rig.reopen()
  t.equal(rig.contents.chunks.storesOf(dropped.hash), undefined)
  t.ok(rig.read(kept).equals(bytesOf('kept', 20 * MIB)))
  const drafted = rig.contents.openDraft(draft.id)
  t.ok(
    drafted
      .read(0, Infinity, noFetch)
      .equals(Buffer.concat([bytesOf('base', 300 * KIB), bytesOf('draft', MIB)])),
  )
  drafted.discard()
  await rig.contents.collectGarbage(() => [])
  t.same(rig.contents.usage(), { contentBytes: 0, diskBytes: 0, reclaimableBytes: 0 })
})

t.test('duplicates and overwritten drafts count as reclaimable', async (t) => {
  const rig = new Rig()
  const content = await rig.store(bytesOf('twice', MIB))
  await rig.store(bytesOf('twice', MIB))
  const draft = rig.contents.createDraft(EMPTY)
  for (const seed of [1, 2]) draft.write(0, bytesOf(seed, KIB))
  t.equal(rig.contents.usage().reclaimableBytes, MIB + KIB)
  await rig.contents.collectGarbage(() => [content])
  const { contentBytes, diskBytes, reclaimableBytes } = rig.contents.usage()
  t.same([diskBytes, reclaimableBytes], [contentBytes + KIB, 0])
})

t.test('what is used during a collection is kept', async (t) => {
  const rig = new Rig()
  const { contents } = rig
  const uses = [
    [MIB, (content) => contents.protect(content)],
    [MIB, (content) => contents.createDraft(content)],
    [KIB, ({ hash }) => contents.chunks.storesOf(hash)],
    [KIB, ({ hash }) => contents.chunks.grant(hash, 2)],
    [KIB, ({ hash }) => contents.chunks.put(hash, contents.chunks.read(hash), STORE)],
  ]
  const files = []
  for (const [n, [size]] of uses.entries()) files.push(await rig.store(bytesOf(n, size)))
  await contents.collectGarbage(function* () {
    yield* Array(1000).fill(undefined)
    uses.forEach(([, use], n) => use(files[n]))
  })
  for (const [n, [size]] of uses.entries()) t.ok(rig.read(files[n]).equals(bytesOf(n, size)))
})

t.test('a seal outlasts whole collections, though its bytes are overwritten and moved', async (t) => {
  const rig = new Rig()
  const bytes = bytesOf('sealed', 4 * MIB)
  const draft = rig.contents.createDraft(EMPTY)
  draft.write(0, bytes)
  let collecting = false
  rig.env.onPause = async () => {
    if (collecting) return
    collecting = true
    draft.truncate(0)
    await rig.contents.collectGarbage(() => [])
    collecting = false
  }
  const content = await rig.seal(draft)
  t.equal(draft.size, 0)
  t.equal(rig.file('segment-00000001'), undefined)
  await rig.reopen()
  t.ok(rig.read(content).equals(bytes))
})

t.test(
  'a damaged index keeps the chunks beneath it; one never fetched does not stop the sweep',
  async (t) => {
    const rig = new Rig()
    const bytes = bytesOf('only copy', MIB)
    const content = await rig.store(bytes)
    const index = rig.contents.chunks.read(content.hash)
    const garbage = await rig.store(bytesOf('garbage', KIB))
    const segment = rig.file('segment').bytes
    segment[segment.indexOf(index)] ^= 1
    for (let run = 0; run < 2; run++) await rig.contents.collectGarbage(() => [content])
    t.match(rig.env.warnings.at(-1), /No chunk is dropped/)
    rig.contents.chunks.put(content.hash, index, STORE)
    const elsewhere = await new Rig().store(bytesOf('elsewhere', MIB))
    await rig.contents.collectGarbage(() => [content, elsewhere])
    t.ok(rig.read(content).equals(bytes))
    t.equal(rig.contents.chunks.storesOf(garbage.hash), undefined)
  },
)

t.test('closing ends a collection without harm', async (t) => {
  const rig = new Rig()
  const content = await rig.store(bytesOf('kept', 3 * MIB))
  await rig.store(bytesOf('dropped', 3 * MIB))
  rig.env.onPause = () => rig.storage.close()
  await rig.contents.collectGarbage(() => [content])
  rig.open()
  t.ok(rig.read(content).equals(bytesOf('kept', 3 * MIB)))
})
