import assert from 'node:assert/strict'
import { join } from 'node:path'
import t from 'tap'
import { compress, expand, withHex, withoutHex } from '../../dist/db/compression.js'
import { openLmdb } from '../../dist/db/lmdb.js'
import { packBatch, recordsInBatch } from '../../dist/db/packed-batch.js'
import { packKey, unpackKey } from '../../dist/db/packed-keys.js'
import { withoutParity, withParity } from '../../dist/db/parity.js'
import { DATABASE, openRealDisk } from '../../dist/db/real-disk.js'
import { END_KEY, FIRST_KEY, toRecord } from '../../dist/db/records.js'
import { SCHEMA } from '../../dist/db/schema.js'
import { Rig, seededRandom, temporaryFolder } from '../support/rig.js'

const random = seededRandom('packing')
const pick = (choices) => choices[random.below(choices.length)]
const hex = (digits) => random(digits).toString('hex').slice(0, digits)

/** Keys of every table, in the usual shapes and in all that lie just beside them. */
function someKeys() {
  const shapes = [
    `0001${hex(32)}o${hex(24)}`,
    `0001.${hex(64)}.200.0`,
    `00010000${hex(8)}`,
    `0001${hex(24)}0000${hex(8)}`,
    '0'.repeat(70),
    'f'.repeat(70),
  ]
  const keys = new Set([FIRST_KEY, END_KEY, '\0position'])
  for (const table of Object.keys(SCHEMA)) {
    keys.add(table).add(`${table}\x01`)
    for (const shape of shapes) {
      keys.add(`${table}\0${shape}`)
      for (let count = 0; count < 12; count++) {
        const at = pick([0, 3, 4, 11, 15, 16, 35, 36, 37, random.below(shape.length)])
        const stem = `${table}\0${shape.slice(0, at)}`
        keys.add(stem).add(stem + pick('\0./09:A`afgnop\xff') + shape.slice(at + 1))
      }
    }
  }
  return [...keys].sort()
}

t.test('packed keys keep their order, and give the keys back', async (t) => {
  const keys = someKeys()
  const packed = keys.map(packKey)
  t.strictSame(
    keys.filter((key, at) => unpackKey(packed[at]) !== key),
    [],
  )
  t.strictSame(
    keys.filter((_, at) => at > 0 && packed[at - 1].compare(packed[at]) >= 0),
    [],
  )
  t.equal(packKey(`objects\x000001${hex(32)}`).length, 20)
})

t.test('a packed key with a flipped bit is never taken for the key that it was', async (t) => {
  const mistaken = someKeys().filter((key) => {
    const packed = packKey(key)
    packed[pick([0, random.below(packed.length)])] ^= 1 << random.below(8)
    return unpackKey(packed) === key
  })
  t.strictSame(mistaken, [])
})

function someBytes(parts) {
  const made = [Buffer.alloc(0)]
  for (let count = 0; count < parts; count++) {
    const length = pick([1, 2, 7, 8, 9, 15, 32, 143, 265, 511, 700])
    const makers = [
      () => random(length),
      () => Buffer.from(hex(length)),
      () => Buffer.alloc(length, pick([0, 0x30, 0xc1])),
      () => pick(made).subarray(0, length),
    ]
    made.push(pick(makers)())
  }
  return Buffer.concat(made)
}

t.test('any bytes come back from compression, and damaged ones do no harm', async (t) => {
  const sizes = [...Array.from({ length: 1500 }, (_, round) => round % 8), 1000, 3000]
  for (const parts of sizes) {
    const bytes = someBytes(parts)
    assert(withHex(withoutHex(bytes)).equals(bytes))
    const context = [withoutHex(pick([bytes.subarray(3, 900), someBytes(2)])), random(random.below(3))]
    const steps = Buffer.from(compress(bytes, context))
    assert(expand(steps, context).equals(bytes))
    if (steps.length > 0) steps.fill(pick([0, 0xff, 0x7f]), random.below(steps.length))
    assert(expand(steps, context).length <= 600 * steps.length)
  }
  t.pass(`${sizes.length} values`)
})

t.test('the database keeps no name, attribute or hash of a record that is deleted', async (t) => {
  const [device, hash] = [hex(64), hex(64)]
  const secrets = ['Letter to the tax office', 'deadbeefcafe', hash]
  const values = {
    objects: [[device], [[secrets[0], hash]], Buffer.from(secrets[1])],
    history: { device, name: secrets[1], value: secrets[0] },
    queue: { needs: [hash] },
  }
  const folder = temporaryFolder()
  const rig = new Rig(openRealDisk(folder))
  const forEachTable = (change) =>
    rig.database.transact(() => Object.keys(values).forEach((name) => change(rig.database.table(name), name)))
  forEachTable((table, name) => table.put('0001', values[name]))
  await rig.reopen()
  forEachTable((table) => table.delete('0001'))
  await rig.storage.close()
  const lmdb = openLmdb(join(folder, DATABASE))
  const stored = [...lmdb.getRange()].map(({ value }) => withHex(value).toString('latin1'))
  await lmdb.close()
  t.equal(stored.filter((text) => text.includes(device)).length, 2, 'the samples are there')
  for (const secret of secrets) t.notOk(stored.join().includes(secret), secret)
})

t.test('parity mends a 50th of any length, a disk block of 41 KiB or more, and scattered bits', async (t) => {
  const isMended = (guarded, bytes) => withoutParity(guarded).subarray(0, bytes.length).equals(bytes)
  for (let length = 1; length < 500_000; length = Math.ceil(1.2 * length)) {
    const bytes = random(length)
    const guarded = withParity(bytes)
    const span = guarded.length >= 41 * 1024 ? Math.max(4096, guarded.length / 50) : guarded.length / 50
    assert(isMended(guarded, bytes))
    for (let round = 0; round < 8; round++) {
      const damaged = Buffer.from(guarded)
      damaged.subarray(random.below(guarded.length)).subarray(0, Math.ceil(span)).fill(0)
      assert(isMended(damaged, bytes), `${length} bytes`)
    }
  }
  const bytes = random(100_000)
  const guarded = withParity(bytes)
  t.ok(guarded.length < 1.06 * bytes.length)
  for (const at of [5, 20_000, 50_000, 90_000]) guarded[at] ^= 1
  t.ok(isMended(guarded, bytes))
})

t.test(
  'a batch that is damaged beyond mending gives the records before the damage, and no wrong one',
  async (t) => {
    const records = Array.from({ length: 2000 }, (_, index) => `test\0${index}`).map((key) => ({
      key,
      value: toRecord(key, Buffer.concat([Buffer.from(hex(32)), Buffer.of(0xc1)])),
    }))
    const sound = packBatch(records)
    t.strictSame(recordsInBatch({ body: sound }), records)
    for (let share = 0; share < 0.8; share += 0.02) {
      const found = recordsInBatch({ body: Buffer.from(sound).fill(0, Math.floor(share * sound.length)) })
      assert.deepEqual(found, records.slice(0, found.length))
      assert(found.length >= (share - 0.05) * records.length, `${found.length} records at ${share}`)
    }
  },
)
