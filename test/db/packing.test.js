import assert from 'node:assert/strict'
import t from 'tap'
import { compress, expand, withHex, withoutHex } from '../../dist/db/compression.js'
import { packKey, unpackKey } from '../../dist/db/packed-keys.js'
import { END_KEY, FIRST_KEY } from '../../dist/db/records.js'
import { SCHEMA } from '../../dist/db/schema.js'
import { seededRandom } from '../support/rig.js'

const random = seededRandom('packing')
const pick = (choices) => choices[random.below(choices.length)]
const hex = (digits) => random(digits).toString('hex').slice(0, digits)

/** Keys of every table, in the usual shapes and in all that lie just beside them. */
function someKeys() {
  const shapes = [
    `0001${hex(32)}o${hex(24)}`,
    `0001.${hex(64)}.200.0`,
    `00010000${hex(8)}`,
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
