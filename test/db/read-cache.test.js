import t from 'tap'
import { ReadCache } from '../../dist/db/read-cache.js'

t.test('the cache stays within its size, and keeps what is new or read again and again', async (t) => {
  const cache = new ReadCache(1000)
  const keys = Array.from({ length: 500 }, (_, index) => `key ${index}`)
  for (const key of keys) {
    cache.set(key, key, 10)
    cache.get(keys[0])
  }
  const kept = keys.filter((key) => cache.get(key)?.value === key)
  t.ok(kept.length > 80 && kept.length <= 100, `${kept.length} are kept`)
  t.strictSame(kept, [keys[0], ...keys.slice(1 - kept.length)])

  cache.set('huge', 'value', 5000)
  t.equal(cache.get('huge').value, 'value')
  t.ok(keys.filter((key) => cache.get(key)).length <= 50)
})
