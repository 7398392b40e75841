// Slow, so `scripts/test --quick` leaves it out.
import assert from 'node:assert/strict'
import fc from 'fast-check'
import t from 'tap'
import { EMPTY } from '../../dist/model/content.js'
import { bytesOf, KIB, MIB, noFetch, onBothDisks, Rig, STORE } from '../support/rig.js'
import { resized, written } from '../support/content-model.js'

const GIB = 1024 * MIB

onBothDisks(t, 'a file is written once, and reads back after a restart', async (t, rig) => {
  const bytes = bytesOf('once', 5 * MIB)
  let draft = rig.contents.createDraft(EMPTY)
  for (let at = 0; at < bytes.length; at += 128 * KIB) draft.write(at, bytes.subarray(at, at + 128 * KIB))
  await rig.reopen()
  draft = rig.contents.openDraft(draft.id)
  t.ok(draft.read(0, 9 * MIB, noFetch).equals(bytes))
  const content = await rig.seal(draft)
  draft.discard()
  await rig.reopen()
  t.ok(rig.read(content).equals(bytes))
  t.same(rig.contents.read(content, bytes.length - 3, 10, noFetch), bytes.subarray(-3))
  t.ok(rig.contents.usage().diskBytes < bytes.length * 1.001)
})

onBothDisks(t, 'a huge sparse file takes no space', async (t, rig) => {
  const draft = rig.contents.createDraft(EMPTY)
  draft.write(5 * GIB, Buffer.from('middle'))
  draft.truncate(2 ** 44)
  const content = await rig.seal(draft)
  t.equal(rig.contents.read(content, 5 * GIB - 1, 8, noFetch).toString(), '\0middle\0')
  t.ok(rig.contents.usage().diskBytes < 200 * KIB)
  t.throws(() => draft.write(2 ** 44, Buffer.alloc(1)), { code: 'EFBIG' })
})

t.test('a small file seals without a pause, and an empty one has no chunk', async (t) => {
  const rig = new Rig()
  t.same(await rig.store(Buffer.alloc(0)), EMPTY)
  t.same([...rig.contents.walk(EMPTY)], [])
  await rig.store(bytesOf('small', 200 * KIB))
  t.equal(rig.env.pauses, 0)
})

t.test('any edits that end in the same bytes give the same content', async (t) => {
  const place = fc.nat(1000).map((n) => (n * 3001) % (3 * MIB))
  const length = fc.constantFrom(1, 4 * KIB, 70 * KIB, 600 * KIB, 1500 * KIB)
  const edit = fc.oneof(
    fc.record({ kind: fc.constantFrom('write', 'write', 'zeros', 'append'), place, length }),
    fc.record({ kind: fc.constantFrom('truncate', 'truncate at a cut', 'seal', 'seal', 'undone'), place }),
  )
  const noise = bytesOf('noise', 5 * MIB)
  const property = fc.asyncProperty(fc.array(edit, { minLength: 8, maxLength: 20 }), async (edits) => {
    const rig = new Rig()
    const draft = rig.contents.createDraft(EMPTY)
    let model = Buffer.alloc(0)
    let base = EMPTY
    let sealing
    const check = async (expected) => {
      base = await rig.seal(draft)
      assert.ok(rig.read(base).equals(expected))
      assert.deepEqual(base, await new Rig().store(expected))
    }
    for (const [step, { kind, place, length }] of edits.entries()) {
      if (kind === 'seal') {
        await sealing
        sealing = check(model)
      } else if (kind === 'undone') {
        const undone = () => {
          draft.write(place, noise.subarray(0, 9000))
          draft.truncate(place >> 1)
          draft.discard()
          throw new Error('on purpose')
        }
        assert.throws(() => rig.database.transact(undone), /on purpose/)
      } else if (kind.startsWith('truncate')) {
        let size = kind === 'truncate' ? place : 0
        for (const chunk of rig.contents.walk(base)) if (!chunk.index && size < place) size += chunk.size
        draft.truncate(size)
        model = resized(model, size)
      } else {
        const data =
          kind === 'zeros' ? Buffer.alloc(length) : noise.subarray(place + step).subarray(0, length)
        const offset = kind === 'append' ? model.length : place
        draft.write(offset, data)
        model = written(model, offset, data)
      }
      assert.ok(draft.read(0, Infinity, noFetch).equals(model))
    }
    await sealing
    await check(model)
  })
  await t.resolves(fc.assert(property, { numRuns: 30, seed: 1 }))
})

t.test('in a deep tree, an edit fetches only its surroundings and stays canonical', async (t) => {
  const source = new Rig()
  let bytes = Buffer.concat([bytesOf('deep', 30 * MIB), Buffer.alloc(MIB)])
  const base = await source.store(bytes)
  t.equal(base.depth, 2)
  const rig = new Rig()
  let fetched = 0
  const fetch = async (wanted) => {
    for (const { hash } of wanted) rig.contents.chunks.put(hash, source.contents.chunks.read(hash), STORE)
    fetched += wanted.length
  }
  const draft = rig.contents.createDraft(base)
  draft.write(15 * MIB, bytesOf('edit', 4 * KIB))
  bytes = written(bytes, 15 * MIB, bytesOf('edit', 4 * KIB))
  t.same(await rig.seal(draft, fetch), await new Rig().store(bytes))
  t.ok(fetched <= 6, `${fetched} chunks fetched`)

  const walk = [...source.contents.walk(base)].slice(2)
  const firstIndex = walk.slice(
    0,
    walk.findIndex((chunk) => chunk.index),
  )
  const firstIndexSize = firstIndex.reduce((sum, chunk) => sum + chunk.size, 0)
  for (const size of [firstIndexSize + 1, firstIndexSize, firstIndex[0].size]) {
    const shortened = source.contents.createDraft(base)
    shortened.truncate(size)
    t.same(await source.seal(shortened), await new Rig().store(bytes.subarray(0, size)))
  }
})

t.test('a hole gives the same content as written zeros', async (t) => {
  const rig = new Rig()
  const [sparse, dense] = [rig.contents.createDraft(EMPTY), rig.contents.createDraft(EMPTY)]
  const size = 129 * MIB
  dense.write(0, Buffer.alloc(size))
  for (const draft of [sparse, dense]) draft.write(size, Buffer.from('end'))
  t.same(await rig.seal(sparse), await rig.seal(dense))
})

t.test('chunk boundaries and the index format never change', async (t) => {
  const rig = new Rig()
  const content = await rig.store(bytesOf('fixed', 32 * MIB))
  t.same(content, {
    size: 32 * MIB,
    depth: 2,
    hash: '918ced420f9ad25fd48a98524b927ee286d3aa29b936581e7473515f0f6591c3',
  })
})

t.test(
  'a seal has no effect if its draft is discarded, its transaction fails or `done` throws',
  async (t) => {
    const rig = new Rig()
    const bytes = bytesOf('abandoned', 3 * MIB)
    const draft = rig.contents.createDraft(EMPTY)
    draft.write(0, bytes)
    let sealing
    t.throws(() =>
      rig.database.transact(() => {
        draft.write(0, Buffer.from('never happened'))
        sealing = rig.seal(draft)
        throw new Error('on purpose')
      }),
    )
    t.equal(await sealing, undefined)
    await t.rejects(
      draft.seal(STORE, noFetch, () => assert.fail('on purpose')),
      /on purpose/,
    )
    t.ok(draft.read(0, Infinity, noFetch).equals(bytes))
    sealing = rig.seal(draft)
    draft.discard()
    t.equal(await sealing, undefined)
  },
)
