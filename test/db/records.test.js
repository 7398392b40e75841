// Slow, so `scripts/test --quick` leaves it out.
import assert from 'node:assert/strict'
import fs from 'node:fs'
import path from 'node:path'
import t from 'tap'
import { encodeChanges } from '../../dist/db/changes.js'
import { scan, sortable } from '../../dist/db/database.js'
import { LmdbBackend } from '../../dist/db/lmdb-backend.js'
import { openLmdb } from '../../dist/db/lmdb.js'
import { packKey } from '../../dist/db/packed-keys.js'
import { openRealDisk } from '../../dist/db/real-disk.js'
import { rescueDatabase } from '../../dist/engine/open-storage.js'
import { batchesWith } from '../support/damage.js'
import { MemoryDisk } from '../support/memory-disk.js'
import { bytesOf, KIB, MIB, Rig, seededRandom, temporaryFolder } from '../support/rig.js'

const RECORDS = Array.from({ length: 600 }, (_, n) => [sortable(2 * n), `value ${n}.`])
const keyOf = (n) => `test\0${RECORDS[n][0]}`
const copyFiles = (disk) => [...disk.files].filter(([name]) => name.startsWith('recovery-'))
const run = (steps) => void Array.from(steps)

/** A closed storage that holds RECORDS. */
async function filled(disk = new MemoryDisk()) {
  const rig = new Rig(disk)
  for (const [key, value] of RECORDS) rig.put(key, value)
  await rig.storage.close()
  return rig
}

function flipInCopy(disk, key) {
  for (const batch of batchesWith(disk, key)) batch[batch.length >> 1] ^= 1
}

function destroyInCopy(disk, key) {
  for (const batch of batchesWith(disk, key)) batch.fill(0)
}

t.test('whichever bit of a record flips in LMDB, every answer is right', async (t) => {
  const original = temporaryFolder()
  await filled(openRealDisk(original))
  const sound = fs.readFileSync(path.join(original, 'database.mdb'))
  // A page that was split has stale copies of keys, so a flip is made in every page of a kind. A page's kind is at 18.
  const [BRANCH, LEAF] = [1, 2]
  const places = (n, kind) =>
    [...sound.toString('latin1').matchAll(keyOf(n))]
      .map(({ index }) => index)
      .filter((at) => sound[at - (at % (4 * KIB)) + 18] === kind)
  // The first key of a leaf page is also in the branch page above it.
  const separator = RECORDS.findIndex((_, n) => places(n, BRANCH).length > 0)
  const random = seededRandom('bits')
  const flips = [
    ...[BRANCH, LEAF].flatMap((kind) => [0, 2].map((bit) => [places(separator, kind), 15, bit])),
    ...Array.from({ length: 10 }, (_, n) => [places(random.below(600), LEAF), 3 * n, random.below(8)]),
  ]
  let mended = 0
  for (const [index, [starts, offset, bit]] of flips.entries()) {
    const folder = temporaryFolder()
    fs.cpSync(original, folder, { recursive: true })
    const damaged = Buffer.from(sound)
    for (const start of starts) damaged[start + offset] ^= 1 << bit
    fs.writeFileSync(path.join(folder, 'database.mdb'), damaged)
    const rig = new Rig(openRealDisk(folder))
    if (index % 2) assert.deepEqual([...scan(rig.table, '', undefined, 7)], RECORDS)
    for (const [n, [key, value]] of RECORDS.entries()) {
      assert.equal(rig.table.get(key), value)
      assert.equal(rig.table.get(sortable(2 * n + 1)), undefined)
    }
    mended += rig.storage.integrity.mended.length
    rig.storage.integrity.saveMended()
    await rig.reopen()
    run(rig.storage.integrity.audit())
    assert.deepEqual(rig.storage.integrity.mended, [])
    await rig.storage.close()
  }
  t.ok(mended >= 12, `${mended} of ${flips.length} flips were noticed and mended`)
})

t.test(
  'an audit finds no damage where a flush under way deletes the record that it stopped at',
  async (t) => {
    const rig = new Rig(openRealDisk(temporaryFolder()))
    const keys = RECORDS.map(([key]) => key)
    rig.database.transact(() => keys.forEach((key) => rig.table.put(key, bytesOf(key, KIB))))
    await rig.reopen()
    const { integrity } = rig.storage
    const audit = integrity.audit()
    t.notOk(audit.next().done)
    const flush = integrity.write(encodeChanges(keys.map((key) => ({ key: `test\0${key}` }))))
    run(audit)
    await flush
    t.strictSame(integrity.mended, [])
    await rig.storage.close()
  },
)

t.test('whichever bit of a packed record or of its sample flips, every answer is right', async (t) => {
  const random = seededRandom('packed')
  const idOf = () => random(16).toString('hex')
  const records = Array.from({ length: 200 }, () => [`0001${idOf()}`, { parent: idOf() }])
  records.sort(([a], [b]) => (a < b ? -1 : 1))
  const original = temporaryFolder()
  const first = new Rig(openRealDisk(original))
  first.database.transact(() => records.forEach((record) => first.database.table('objects').put(...record)))
  await first.storage.close()
  const lmdb = openLmdb(path.join(original, 'database.mdb'))
  const entryFrom = (start) =>
    [...lmdb.getRange({ start, limit: 1 })].map(({ key, value }) => Buffer.concat([key, value]))[0]
  const [sample, record] = [Buffer.of(0), packKey(`objects\0${records[70][0]}`)].map(entryFrom)
  await lmdb.close()
  const sound = fs.readFileSync(path.join(original, 'database.mdb'))
  // A record has 20 bytes of key, which begin with its rank and end with its side, and then the number of its sample.
  const flips = [
    ...[0, 2, 9].map((at) => [sample, at, 1]),
    ...[0, 1, 7].map((bit) => [record, 0, bit]),
    ...[5, 19, 20, 21, 30, record.length - 1].map((at) => [record, at, 0]),
  ]
  const folder = temporaryFolder()
  for (const [entry, at, bit] of flips) {
    fs.rmSync(folder, { recursive: true })
    fs.cpSync(original, folder, { recursive: true })
    const damaged = Buffer.from(sound)
    for (let start = -1; (start = sound.indexOf(entry, start + 1)) >= 0;) damaged[start + at] ^= 1 << bit
    fs.writeFileSync(path.join(folder, 'database.mdb'), damaged)
    const { database, storage } = new Rig(openRealDisk(folder))
    const table = database.table('objects')
    for (const [key, value] of records) assert.deepEqual(table.get(key), value)
    t.strictSame([[...scan(table)], storage.integrity.mended.length], [records, 1], `byte ${at}, bit ${bit}`)
    await storage.close()
  }
})

t.test('LMDB is replaced while its thread is writing, and goes on', async (t) => {
  const folder = temporaryFolder()
  const rig = await filled(openRealDisk(folder))
  const file = path.join(folder, 'database.mdb')
  const bytes = fs.readFileSync(file)
  for (let at; (at = bytes.indexOf(keyOf(300))) >= 0;) bytes[at + 10] ^= 1
  fs.writeFileSync(file, bytes)
  rig.open()
  const sent = new Promise((resolve) => {
    const { write } = LmdbBackend.prototype
    t.capture(LmdbBackend.prototype, 'write', function (batch) {
      resolve()
      return write.call(this, batch)
    })
  })
  rig.put('during', 1)
  rig.env.fireTimers()
  await sent
  t.equal(rig.table.get(RECORDS[300][0]), RECORDS[300][1])
  rig.put('later', 2)
  await rig.reopen()
  t.strictSame(
    [[...scan(rig.table)], rig.storage.integrity.mended],
    [[...RECORDS, ['during', 1], ['later', 2]], []],
  )
  await rig.storage.close()
})

t.test('a damaged value is served from the copy on a full disk too', async (t) => {
  const rig = await filled()
  rig.disk.flipBit(keyOf(7), 8 * 20)
  rig.disk.foreignBytes = rig.disk.totalBytes
  rig.open()
  t.strictSame([...scan(rig.table)], RECORDS)
})

t.test('a record that cannot be mended gives EIO, and the rest goes on', async (t) => {
  const rig = await filled()
  rig.disk.flipBit(keyOf(7), 8 * 10)
  destroyInCopy(rig.disk, keyOf(7))
  rig.open()
  t.throws(() => rig.table.get(RECORDS[7][0]), { code: 'EIO' })
  t.throws(() => [...scan(rig.table)], { code: 'EIO' })
  t.match(rig.storage.integrity.damage, /checksum/)
  await t.rejects(
    rig.contents.collectGarbage(() => []),
    { code: 'EIO' },
  )
  rig.put('later', 1)
  await rig.reopen()
  t.strictSame([rig.table.get('later'), rig.table.get(RECORDS[9][0])], [1, RECORDS[9][1]])
})

t.test('the database and its copy mend each other when different records are damaged', async (t) => {
  const rig = await filled()
  rig.disk.flipBit(keyOf(7), 8 * 10)
  flipInCopy(rig.disk, keyOf(300))
  rig.open()
  t.strictSame([...scan(rig.table)], RECORDS)
  await rig.reopen()
  rig.disk.entries.clear()
  t.ok(rescueDatabase(rig.disk.attach(), false, t.fail), 'the copy has been made again')
})

t.test('the database and its copy mend each other when a batch of the copy is destroyed', async (t) => {
  const rig = await filled()
  rig.open()
  rig.put('later', 1)
  await rig.reopen()
  rig.put('last', 2)
  await rig.storage.close()
  rig.disk.flipBit(keyOf(7), 8 * 10)
  destroyInCopy(rig.disk, 'test\0later')
  rig.open()
  t.strictSame([...scan(rig.table)], [...RECORDS, ['last', 2], ['later', 1]])
})

t.test('a copy that is damaged in one place still replaces a lost database', async (t) => {
  for (const place of [0, 0.3, 0.98]) {
    const rig = await filled()
    const [batch] = batchesWith(rig.disk, keyOf(7))
    batch.subarray(Math.floor(place * batch.length)).fill(0xaa, 0, Math.floor(batch.length / 51))
    rig.disk.entries.clear()
    t.ok(rescueDatabase(rig.disk.attach(), false, t.fail))
    rig.open()
    t.strictSame([...scan(rig.table)], RECORDS)
  }
})

t.test('a record that vanishes without a trace is back before any content is freed', async (t) => {
  const rig = new Rig()
  for (const key of ['root', 'other']) rig.put(key, await rig.store(bytesOf('precious', KIB)))
  await rig.storage.close()
  rig.disk.entries.delete('test\0root')
  rig.open()
  rig.disk.entries.delete('test\0other')
  rig.put('other', await rig.store(bytesOf('other', KIB)))
  await rig.flush()
  await rig.contents.collectGarbage(() => Array.from(scan(rig.table), ([, content]) => content))
  t.ok(rig.read(rig.table.get('root')).equals(bytesOf('precious', KIB)))
})

t.test('after a rebuild that lost records, no content is freed', async (t) => {
  const rig = new Rig()
  const content = await rig.store(bytesOf('precious', KIB))
  await rig.reopen()
  rig.put('root', { content, note: 'only reference' })
  await rig.storage.close()
  destroyInCopy(rig.disk, 'test\0root')
  rig.disk.entries.clear()
  t.throws(() => rig.open(), /fsck --repair/)
  t.notOk(rescueDatabase(rig.disk.attach(), false, () => {}))
  rig.open()
  t.ok(rig.storage.lostRecords())
  await rig.contents.collectGarbage(() => [])
  t.ok(rig.read(content).equals(bytesOf('precious', KIB)))
})

t.test('a database that has gone back in time is not taken for the present one', async (t) => {
  const rig = await filled()
  const old = rig.disk.entries.clone()
  for (const key of ['one', 'two']) {
    rig.open()
    rig.put(key, 1)
    await rig.storage.close()
    rig.disk.entries = old.clone()
    if (key === 'two') t.throws(() => rig.open(), /out of date.*fsck --repair/)
  }
  t.ok(rescueDatabase(rig.disk.attach(), true, t.fail))
  rig.open()
  t.strictSame([rig.table.get('one'), rig.table.get('two')], [1, 1])
})

t.test('a copy that is deleted or damaged is made again', async (t) => {
  const rig = await filled()
  flipInCopy(rig.disk, keyOf(5))
  for (const [name] of copyFiles(rig.disk)) rig.disk.files.delete(name)
  rig.open()
  rig.put('later', 1)
  await rig.flush()
  flipInCopy(rig.disk, keyOf(5))
  const { integrity } = rig.storage
  run(integrity.auditCopy())
  t.ok(integrity.copyIsDamaged)
  run(integrity.renewCopy())
  await rig.storage.close()
  rig.disk.entries.clear()
  t.ok(rescueDatabase(rig.disk.attach(), false, t.fail))
  rig.open()
  t.strictSame([...scan(rig.table)], [...RECORDS, ['later', 1]])
})

t.test('through kills and power cuts, the copy stays small and can replace the database', async (t) => {
  const random = seededRandom('churn')
  const rig = new Rig()
  const expected = new Map()
  let [largest, written, copied] = [0, 0, 0]
  for (let round = 0; round < 250; round++) {
    rig.database.transact(() => {
      for (let n = 0; n < 40; n++) {
        const [key, value] = [sortable(random.below(600)), random.below(5) ? random(KIB) : undefined]
        if (value) rig.table.put(key, value)
        else rig.table.delete(key)
        if (value) expected.set(key, value)
        else expected.delete(key)
        written += value?.length ?? 0
      }
    })
    await rig.database.durable()
    const sizes = new Map(copyFiles(rig.disk).map(([name, { size }]) => [name, size]))
    let steps = round % 5 === 0 ? random.below(8) : Infinity
    const stop = () => (round % 2 ? rig.disk.crash() : rig.disk.losePower(random))
    rig.disk.onOperation = () => steps-- === 0 && stop()
    await rig.flush()
    rig.disk.onOperation = () => {}
    for (const [name, { size }] of copyFiles(rig.disk)) copied += size - (sizes.get(name) ?? 0)
    largest = Math.max(
      largest,
      copyFiles(rig.disk).reduce((sum, [, { size }]) => sum + size, 0),
    )
    if (round % 5) continue
    stop()
    if (round % 15 === 0) {
      rig.disk.entries.clear()
      assert.ok(rescueDatabase(rig.disk.attach(), false, t.fail))
    }
    rig.open()
    run(rig.storage.integrity.audit())
    assert.deepEqual([rig.storage.integrity.mended, rig.storage.damagedJournals()], [[], []])
    assert.deepEqual(new Map(scan(rig.table)), expected)
  }
  t.ok(largest < 2.2 * MIB, `a copy of half a megabyte of records took at most ${largest} bytes`)
  t.ok(copied < 2 * written, `${copied} bytes were copied for ${written} written`)
})
