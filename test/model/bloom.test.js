import t from 'tap'
import { bloomFilter, mayContain } from '../../dist/model/bloom.js'
import { newObjectId } from '../../dist/model/ids.js'
import { Random } from '../sim/random.js'

const random = new Random(1)
const ids = (length) => Array.from({ length }, () => newObjectId('file', random.bytes))

for (const size of [1, 64, 1000, 16_384]) {
  t.test(`a filter of ${size} objects holds them all, and few others`, async (t) => {
    const members = ids(size)
    const filter = bloomFilter(members)
    t.ok(members.every((id) => mayContain(filter, id)))
    t.ok(ids(20_000).filter((id) => mayContain(filter, id)).length < 100)
  })
}
