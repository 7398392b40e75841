// Slow, so `scripts/test --quick` leaves it out.
import assert from 'node:assert/strict'
import { setImmediate } from 'node:timers/promises'
import t from 'tap'
import { scan, sortable } from '../../dist/db/database.js'
import { MIB, onBothDisks, Rig, seededRandom } from '../support/rig.js'

const fail = () => {
  throw new Error('on purpose')
}

onBothDisks(t, 'values come back as they were put', async (t, rig) => {
  const value = (n) => ({
    time: -(2n ** 62n) + BigInt(n),
    small: 5n,
    huge: 2n ** 70n,
    size: 2 ** 44,
    name: 'caf\xe9\xff\0',
    gone: undefined,
    list: [null, Buffer.alloc(100, n), { deep: true }],
  })
  for (const n of [1, 2]) rig.put(`\xff\0${n}`, value(n))
  rig.put('', 0)
  await rig.reopen()
  t.strictSame([rig.table.get('\xff\x001'), rig.table.get('\xff\x002')], [value(1), value(2)])
  t.strictSame(rig.table.range({ prefix: '\xff', limit: 9 }), [
    ['\xff\x001', value(1)],
    ['\xff\x002', value(2)],
  ])
  t.equal(rig.table.get(''), 0)
  t.same(rig.database.table('tes').range({ limit: 9 }), [])
})

async function matchesModel(t, rig) {
  const { below } = seededRandom('ranges')
  const randomKey = (length) => Array.from({ length }, () => '\0ab\xff'[below(4)]).join('')
  let model = new Map()
  for (let round = 0; round < 1500; round++) {
    const next = new Map(model)
    const compare = (expected) => {
      const range = { prefix: randomKey(below(3)), after: below(2) ? randomKey(below(4)) : undefined }
      const limit = 1 + below(below(2) ? 2 : 200)
      const keys = [...expected.keys()]
        .filter((key) => key.startsWith(range.prefix) && (range.after === undefined || key > range.after))
        .sort()
      const entries = keys.slice(0, limit).map((key) => [key, expected.get(key)])
      assert.deepEqual(rig.table.range({ ...range, limit }), entries)
      const key = randomKey(below(5))
      assert.equal(rig.table.get(key), expected.get(key))
    }
    const change = () => {
      const doomed = below(4) ? [] : rig.table.range({ prefix: randomKey(below(2)), limit: 30 })
      for (const [key] of doomed) {
        rig.table.delete(key)
        next.delete(key)
      }
      for (let count = below(12); count > 0; count--) {
        const key = randomKey(below(5))
        rig.table.put(key, round)
        next.set(key, round)
      }
      compare(next)
    }
    if (below(4)) {
      rig.database.transact(change)
      model = next
    } else assert.throws(() => rig.database.transact(() => fail(change())), /on purpose/)
    compare(model)
    if (below(40) === 0) await rig.flush()
  }
  await rig.reopen()
  t.same(new Map(scan(rig.table)), model)
}

onBothDisks(t, 'gets and ranges match a model through rollbacks and flushes', matchesModel)

onBothDisks(t, 'so do those of a table that caches its ranges', async (t, rig) => {
  rig.layout = { cachesRanges: true }
  await rig.reopen()
  await matchesModel(t, rig)
})

onBothDisks(t, 'a writer that never waits overtakes a flush without losing to it', async (t, rig) => {
  const fill = (count, text) => {
    for (let n = 0; n < count; n++) rig.put(`key ${n % 3}`, text + ' '.repeat(MIB))
  }
  for (const turns of [0, 1, 20]) {
    fill(12, 'old')
    const backpressure = rig.database.backpressure()
    t.type(backpressure, Promise)
    for (let turn = 0; turn < turns; turn++) await setImmediate()
    fill(30, `new ${turns}`)
    await backpressure
    await rig.reopen()
    t.equal(rig.database.backpressure(), undefined)
    t.same(new Set(Array.from(scan(rig.table), ([, value]) => value.trim())), new Set([`new ${turns}`]))
  }
})

t.test('a nested failure undoes only its own part, and a bad listener stops no other', async (t) => {
  const { database, table, env } = new Rig()
  const events = []
  database.transact(() => {
    table.put('a', 1)
    database.afterCommit(fail)
    database.afterCommit(() => events.push('outer effect'))
    t.throws(() =>
      database.transact(() => {
        table.put('a', 2)
        table.put('b', 2)
        database.onRollback(() => events.push('first undo'))
        database.onRollback(() => events.push('second undo'))
        database.afterCommit(() => events.push('inner effect'))
        fail()
      }),
    )
    events.push('end')
  })
  t.same(events, ['second undo', 'first undo', 'end', 'outer effect'])
  t.same([...scan(table)], [['a', 1]])
  t.equal(env.warnings.length, 1)
})

t.test('bad keys and changes outside a transaction are refused', async (t) => {
  const rig = new Rig()
  t.throws(() => rig.table.put('a', 1), /inside a transaction/)
  t.throws(() => rig.put('\u0100', 1), /Latin-1/)
  t.throws(() => rig.put('a'.repeat(501), 1), /too long/)
  t.equal(rig.table.get('a'.repeat(5000)), undefined)
})

t.test('emptying a queue from the front takes linear work', async (t) => {
  const rig = new Rig()
  const count = 3000
  for (let n = 0; n < count; n++) rig.put(sortable(n), n)
  await rig.flush()
  let steps = 0
  const entries = rig.disk.entries.entries.bind(rig.disk.entries)
  rig.disk.entries.entries = function* (from) {
    for (const entry of entries(from)) {
      steps++
      yield entry
    }
  }
  for (let n = 0; n < count; n++) {
    const [[key, value]] = rig.table.range({ limit: 1 })
    assert.equal(value, n)
    rig.database.transact(() => rig.table.delete(key))
  }
  t.ok(steps < 12 * count, `${steps} steps`)
})

t.test('durable is shared and free when nothing changed, and an idle storage has no timer', async (t) => {
  const rig = new Rig()
  rig.put('a', 1)
  await rig.database.durable()
  const fsynced = []
  rig.disk.onOperation = (kind, name) => kind === 'fsync' && fsynced.push(name.split('-')[0])
  await rig.database.durable()
  t.same(fsynced, [])
  rig.put('a', 2)
  await Promise.all([rig.database.durable(), rig.database.durable()])
  t.same(fsynced, ['journal'])
  await rig.flush()
  t.equal(rig.file('journal'), undefined)
  t.equal(rig.env.timers.size, 0)
})
