// Slow, so `scripts/test --quick` leaves it out.
import fs from 'node:fs'
import path from 'node:path'
import { setImmediate } from 'node:timers/promises'
import t from 'tap'
import { CutterThread } from '../../dist/content/cutter-thread.js'
import { EMPTY } from '../../dist/model/content.js'
import { openRealDisk } from '../../dist/db/real-disk.js'
import { MemoryDisk } from '../support/memory-disk.js'
import { bytesOf, KIB, MIB, Rig, temporaryFolder } from '../support/rig.js'
import { resized, written } from '../support/content-model.js'

const bytes = Buffer.concat([bytesOf('head', 5 * MIB), Buffer.alloc(MIB), bytesOf('tail', 6 * MIB + 7)])
const brokenCutter = () => ({ cut: () => Promise.reject(new Error('broken')), close() {} })

/** What the seal makes of the bytes when nothing is cut beforehand. */
const unaided = (data) => new Rig(new MemoryDisk(), 0, brokenCutter()).store(data)

async function stream(draft, data, offset = 0) {
  for (let at = 0; at < data.length; at += 100 * KIB) {
    draft.write(offset + at, data.subarray(at, at + 100 * KIB))
    await setImmediate()
  }
}

/** Counts the bytes that the serving thread reads from segments. */
function countReads({ contents: { parts } }) {
  const count = { bytes: 0 }
  const read = parts.segments.read.bind(parts.segments)
  parts.segments.read = (pieces, target) => {
    const data = read(pieces, target)
    count.bytes += data.length
    return data
  }
  return count
}

t.test('a long write is hashed on another thread, and its seal reads only the ends', async (t) => {
  const folder = temporaryFolder()
  const rig = new Rig(openRealDisk(folder), 0, new CutterThread(folder))
  t.teardown(() => rig.storage.close())
  const reads = countReads(rig)
  const draft = rig.contents.createDraft(EMPTY)
  await stream(draft, bytes)
  const content = await rig.seal(draft)
  t.ok(reads.bytes < 3 * MIB, `${reads.bytes} bytes were read`)
  t.strictSame(content, await unaided(bytes))
  t.ok(rig.read(content).equals(bytes))
})

t.test('the thread refuses bytes that are not there, and serves on', async (t) => {
  const folder = temporaryFolder()
  const cutter = new CutterThread(folder)
  fs.writeFileSync(path.join(folder, 'segment-00000001'), bytes)
  await t.rejects(cutter.cut([[2, 0, MIB]]))
  await t.rejects(cutter.cut([[1, bytes.length - 1, 2]]))
  t.ok((await cutter.cut([[1, 0, MIB]])).length > 4)
  const unfinished = cutter.cut([[1, 0, bytes.length]])
  cutter.close()
  await t.rejects(unfinished)
})

t.test('bytes that change after they were hashed are hashed again', async (t) => {
  const rig = new Rig()
  const draft = rig.contents.createDraft(EMPTY)
  await stream(draft, bytes)
  const patch = Buffer.from('changed')
  draft.write(3 * MIB, patch)
  draft.truncate(9 * MIB)
  draft.truncate(10 * MIB)
  const expected = resized(resized(written(bytes, 3 * MIB, patch), 9 * MIB), 10 * MIB)
  const content = await rig.seal(draft)
  t.strictSame(content, await unaided(expected))
  t.ok(rig.read(content).equals(expected))
})

t.test('a write that was rolled back leaves no trace', async (t) => {
  const rig = new Rig()
  const draft = rig.contents.createDraft(EMPTY)
  await stream(draft, bytes)
  t.throws(() =>
    rig.database.transact(() => {
      draft.write(0, bytesOf('undone', 4 * MIB))
      throw new Error('undone')
    }),
  )
  t.strictSame(await rig.seal(draft), await unaided(bytes))
})

t.test('a file that is sealed in the middle of a long write comes out the same', async (t) => {
  const rig = new Rig()
  const draft = rig.contents.createDraft(EMPTY)
  await stream(draft, bytes.subarray(0, 4 * MIB))
  const [half] = await Promise.all([rig.seal(draft), stream(draft, bytes.subarray(4 * MIB), 4 * MIB)])
  t.strictSame(half, await unaided(bytes.subarray(0, 4 * MIB)))
  t.strictSame(await rig.seal(draft), await unaided(bytes))
})

t.test('bytes that are compacted after they were hashed are found in their new place', async (t) => {
  const rig = new Rig()
  await rig.store(bytesOf('garbage', 8 * MIB))
  const draft = rig.contents.createDraft(EMPTY)
  await stream(draft, bytes)
  await rig.contents.collectGarbage(() => [])
  t.ok(rig.contents.usage().diskBytes <= bytes.length)
  t.ok(rig.read(await rig.seal(draft)).equals(bytes))
})

t.test('a second copy of a long file mends the first, and its room comes back', async (t) => {
  const rig = new Rig()
  const content = await rig.store(bytes)
  rig.file('segment').bytes[3 * MIB] ^= 1
  t.strictSame(await rig.store(bytes), content)
  await rig.contents.collectGarbage(() => [content])
  t.ok(rig.read(content).equals(bytes))
  t.ok(rig.contents.usage().diskBytes < bytes.length)
})

t.test('a file does not come to depend on a copy of it that never reaches the disk', async (t) => {
  const rig = new Rig()
  const original = await rig.store(bytes)
  await rig.reopen()
  const draft = rig.contents.createDraft(EMPTY)
  await stream(draft, bytes)
  await rig.seal(draft)
  for (const [name, file] of rig.disk.files)
    if (name.startsWith('segment')) file.buffer.fill(0, file.syncedSize, file.size)
  t.ok(rig.read(original).equals(bytes))
})
