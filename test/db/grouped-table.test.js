import assert from 'node:assert/strict'
import t from 'tap'
import { scan } from '../../dist/db/database.js'
import { GroupedTable } from '../../dist/db/grouped-table.js'
import { Rig, seededRandom } from '../support/rig.js'

const GROUP_LENGTH = 2

t.test('a grouped table answers like a plain one, also if it began as a plain one', async (t) => {
  const random = seededRandom('groups')
  const text = (length) => Array.from({ length }, () => 'abc'[random.below(3)]).join('')
  const { database, table: plain } = new Rig()
  const records = database.table('inodes')
  const grouped = new GroupedTable(records, GROUP_LENGTH)
  for (let step = 0; step < 4000; step++) {
    const key = text(3 + random.below(2))
    // Stretches in which deletes prevail empty some groups, which then form again.
    const deletes = random.below(10) < (step % 1000 < 500 ? 3 : 9)
    database.transact(() => {
      for (const table of [plain, step < 20 ? records : grouped]) {
        if (deletes) table.delete(key)
        else table.put(key, step)
      }
    })
    const other = text(3)
    assert.equal(grouped.get(other), plain.get(other))
    const after = random.below(2) ? text(random.below(5)) : undefined
    const range = { prefix: text(random.below(4)), after, limit: random.below(30) }
    assert.deepEqual(grouped.range(range), plain.range(range), JSON.stringify(range))
  }
  t.strictSame([...scan(grouped)], [...scan(plain)])
  t.ok([...scan(records)].some(([key]) => key.length === GROUP_LENGTH))
})

t.test('a group is one record until it grows too large, and leaves none once it is empty', async (t) => {
  const { database, table: records } = new Rig()
  const grouped = new GroupedTable(records, GROUP_LENGTH)
  const keys = Array.from({ length: 300 }, (_, index) => `aa${1000 + index}`)
  const recordsAfter = (some, change) => {
    database.transact(() => some.forEach(change))
    return [...scan(records)].length
  }
  const [put, remove] = [(key) => grouped.put(key, true), (key) => grouped.delete(key)]
  t.equal(recordsAfter(keys.slice(0, 256), put), 1)
  t.equal(recordsAfter(keys, remove), 0)
  t.equal(recordsAfter(keys, put), 300)
  t.strictSame(
    [...scan(grouped)].map(([key]) => key),
    keys,
  )
  t.equal(recordsAfter(keys, remove), 0)
})
