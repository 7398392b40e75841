import t from 'tap'
import { encodeIndex } from '../../dist/content/chunk-tree.js'
import { EMPTY } from '../../dist/model/content.js'
import { ProtocolError } from '../../dist/base/errors.js'
import { sha256 } from '../../dist/model/ids.js'
import { bytesOf, MIB, noFetch, onBothDisks, Rig, STORE } from '../support/rig.js'

function putBytes(rig, bytes, depth = 0, size = bytes.length) {
  rig.contents.chunks.put(sha256(bytes), bytes, STORE)
  return { size, hash: sha256(bytes), depth }
}

onBothDisks(t, 'a chunk is kept once and remembers its stores', async (t, rig) => {
  const bytes = Buffer.from('shared')
  const { hash } = putBytes(rig, bytes)
  rig.contents.chunks.put(hash, bytes, 2)
  rig.contents.chunks.grant(hash, 3)
  rig.contents.chunks.grant(sha256('absent'), 3)
  await rig.reopen()
  t.same(rig.contents.chunks.storesOf(hash), [1, 2, 3])
  t.equal(rig.contents.chunks.storesOf(sha256('absent')), undefined)
  t.same(rig.contents.usage(), { contentBytes: 6, diskBytes: 6, reclaimableBytes: 0 })
})

t.test('content that is elsewhere is fetched a level at a time, or fails', async (t) => {
  const [source, rig] = [new Rig(), new Rig()]
  const bytes = bytesOf('remote', MIB)
  const content = await source.store(bytes)
  t.match([...rig.contents.walk(content)], { length: 1, 0: { hash: content.hash, index: true } })
  await t.rejects(rig.read(content), /No peer/)
  await t.rejects(
    rig.contents.read(content, 0, 1, async () => {}),
    { code: 'EIO' },
  )
  let fetches = 0
  const fetch = async (wanted) => {
    fetches++
    for (const { hash } of wanted) putBytes(rig, source.contents.chunks.read(hash))
  }
  t.ok((await rig.contents.read(content, 0, MIB, fetch)).equals(bytes))
  t.equal(fetches, 2)
  t.same([...rig.contents.walk(content)], [...source.contents.walk(content)])
})

t.test('content that lies about its sizes is an error, never padded', async (t) => {
  const rig = new Rig()
  const leaf = putBytes(rig, Buffer.from('four'))
  const index = (children, size, depth = 1) => putBytes(rig, encodeIndex(depth, children), 1, size)
  const malformed = [
    index([leaf, leaf], 9),
    index([leaf, { ...leaf, size: 0 }], 4),
    index([leaf], 4, 2),
    index([{ ...leaf, size: MIB }], MIB),
    { ...leaf, depth: 1 },
  ]
  for (const content of malformed)
    t.type(
      t.throws(() => [...rig.contents.walk(content)]),
      ProtocolError,
    )
  for (const content of [...malformed, { ...leaf, size: 5 }, index([leaf, { ...leaf, size: 3 }], 7)]) {
    t.throws(() => rig.read(content), { code: 'EIO' })
    const draft = rig.contents.createDraft(content)
    draft.write(content.size, Buffer.from('more'))
    await t.rejects(rig.seal(draft), { code: 'EIO' })
  }
})

t.test('a flipped bit is reported once and never served, even if the reader rolls back', async (t) => {
  const rig = new Rig()
  const content = await rig.store(Buffer.from('precious'))
  const reported = []
  rig.contents.chunks.onDamage((hash) => reported.push(hash))
  rig.file('segment').bytes[2] ^= 1
  t.throws(() => rig.database.transact(() => rig.contents.chunks.read(content.hash).length), TypeError)
  await t.rejects(
    Promise.resolve().then(() => rig.read(content)),
    { code: 'EIO' },
  )
  t.same(reported, [content.hash])
  t.equal(rig.contents.chunks.storesOf(content.hash), undefined)
  putBytes(rig, Buffer.from('precious'))
  t.equal(rig.read(content).toString(), 'precious')
})

t.test('a flipped bit in a long chunk is never served, however the chunk is read', async (t) => {
  const bytes = bytesOf('long', 3 * MIB)
  for (const at of [70_000, 2 * MIB]) {
    for (const [offset, length] of [
      [at, 1],
      [at - 70_000, MIB],
    ]) {
      const rig = new Rig()
      const content = await rig.store(bytes)
      const reported = []
      rig.contents.chunks.onDamage((hash) => reported.push(hash))
      rig.file('segment').bytes[at] ^= 1
      const read = () => rig.contents.read(content, offset, length, noFetch, Buffer.alloc(MIB))
      await t.rejects(read(), { code: 'EIO' })
      t.equal(reported.length, 1)
      rig.file('segment').bytes[at] ^= 1
      t.ok(read().equals(bytes.subarray(offset, offset + length)), 'it returns once it reads well')
    }
  }
})

t.test('reads all over a file that is larger than the cache give its bytes', async (t) => {
  const rig = new Rig()
  const bytes = bytesOf('scattered', 7 * MIB)
  const content = await rig.store(bytes)
  const [{ below }, scratch] = [rig.env.random, Buffer.alloc(100_000)]
  const ranges = Array.from({ length: 3000 }, () => [below(bytes.length), below(150_000)])
  const wrong = ranges.filter(
    ([offset, length]) =>
      !rig.contents
        .read(content, offset, length, noFetch, scratch)
        .equals(bytes.subarray(offset, offset + length)),
  )
  t.strictSame(wrong, [])
})

t.test('writing the same bytes again mends a copy that rotted unnoticed', async (t) => {
  const rig = new Rig()
  await rig.store(Buffer.from('precious'))
  rig.file('segment').bytes[2] ^= 1
  t.equal(rig.read(await rig.store(Buffer.from('precious'))).toString(), 'precious')
})

t.test('a segment that goes missing gives errors, and its chunks return with it', async (t) => {
  const rig = new Rig()
  const content = await rig.store(Buffer.from('sealed'))
  const { id } = rig.contents.createDraft(EMPTY)
  rig.contents.openDraft(id).write(0, Buffer.from('draft'))
  await rig.storage.close()
  const [[name, segment]] = [...rig.disk.files].filter(([name]) => name.startsWith('segment'))
  rig.disk.files.delete(name)
  rig.open()
  await rig.store(Buffer.from('other bytes in their place'))
  await t.rejects(rig.read(content), { code: 'EIO' })
  t.throws(() => rig.contents.openDraft(id).read(0, 5, noFetch), { code: 'EIO' })
  rig.disk.files.set(name, segment)
  segment.size--
  t.equal(rig.read(content).toString(), 'sealed')
  await t.rejects(rig.seal(rig.contents.openDraft(id)), { code: 'EIO' })
})
