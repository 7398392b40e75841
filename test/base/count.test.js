import t from 'tap'
import { count } from '../../dist/base/count.js'

t.test('counts are grouped in thousands, and only one is singular', async (t) => {
  t.strictSame(
    [0, 1, 999, 1000, 100_000, 1_234_567, 1234.5].map((number) => count(number, 'file')),
    ['0 files', '1 file', '999 files', '1,000 files', '100,000 files', '1,234,567 files', '1,234.5 files'],
  )
})
