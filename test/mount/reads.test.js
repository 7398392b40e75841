import t from 'tap'
import { Reads } from '../../dist/mount/reads.js'

/** Each byte of the file is `file.fill`, and `file.asked` lists the offsets that were read. */
function streaming() {
  const file = { fill: 1, asked: [] }
  file.read = (handle, offset, length, scratch) => {
    file.asked.push(offset)
    return scratch.subarray(0, length).fill(file.fill)
  }
  const reads = new Reads(file)
  for (let offset = 0; offset < 100; offset += 10) {
    reads.read(1, offset, 10)
    reads.prepare()
  }
  return { file, reads }
}

t.test('a sequential pass reads each range once, and the next before it is asked for', async (t) => {
  t.strictSame(streaming().file.asked, [0, 10, 20, 30, 40, 50, 60, 70, 80, 90, 100])
})

t.test('what was read early serves only the very read that was expected', async (t) => {
  const after = (next) => {
    const { file, reads } = streaming()
    file.fill = 2
    return next(reads)[0]
  }
  t.equal(
    after((reads) => reads.read(1, 100, 10)),
    1,
  )
  t.equal(
    after((reads) => reads.read(2, 100, 10)),
    2,
    'another handle',
  )
  t.equal(
    after((reads) => reads.read(1, 110, 10)),
    2,
    'another offset',
  )
  t.equal(
    after((reads) => reads.read(1, 100, 20)),
    2,
    'another length',
  )
  t.equal(
    after((reads) => (reads.forget(), reads.read(1, 100, 10))),
    2,
    'after a write',
  )
})

t.test('a fault ahead is met by the read that reaches it', async (t) => {
  const fault = new Error('EIO')
  for (const fail of [
    () => Promise.reject(fault),
    () => {
      throw fault
    },
  ]) {
    const { file, reads } = streaming()
    reads.read(1, 100, 10)
    file.read = fail
    reads.prepare()
    await t.rejects(async () => reads.read(1, 110, 10), fault)
  }
})
