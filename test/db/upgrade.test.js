import assert from 'node:assert/strict'
import t from 'tap'
import { scan } from '../../dist/db/database.js'
import { valueIn } from '../../dist/db/records.js'
import { encodeValue } from '../../dist/db/values.js'
import { MemoryDisk } from '../support/memory-disk.js'
import { Rig, seededRandom } from '../support/rig.js'

const RECORDS = ['a', 'b', 'c'].map((key) => [key, `value ${key}`])
const markers = (disk) => [...disk.files.keys()].filter((name) => name.startsWith('format-')).sort()
const hasChecksums = (disk) => disk.entries.toArray().every(([key, record]) => valueIn(key, record))

function formatOne() {
  const disk = new MemoryDisk()
  const directory = disk.attach()
  directory.create('format-1')
  directory.fsyncSync()
  disk.entries.set('\0position', Buffer.from(encodeValue({ generation: 0, sequence: 0 })))
  for (const [key, value] of RECORDS) disk.entries.set(`test\0${key}`, Buffer.from(encodeValue(value)))
  return disk
}

t.test('an upgrade that loses power at any step is finished by the next start', (t) => {
  let cuts = 0
  for (let finished = false; !finished; cuts++) {
    const disk = formatOne()
    let steps = cuts
    disk.onOperation = () => steps-- === 0 && disk.losePower(seededRandom(cuts))
    try {
      new Rig(disk)
    } catch (error) {
      assert.match(error.message, /died/)
    }
    finished = steps >= 0
    disk.onOperation = () => {}
    if (hasChecksums(disk)) assert.ok(disk.files.has('format-2'), 'release 0.1.0 refuses it')
    const rig = new Rig(disk)
    assert.deepEqual([...scan(rig.table)], RECORDS)
    assert.deepEqual(
      [markers(disk), hasChecksums(disk), rig.storage.integrity.hasCopy],
      [['format-2'], true, true],
    )
  }
  t.ok(cuts > 8, `${cuts} steps`)
  t.end()
})

t.test('a shortage just after the database was replaced ends the start, and the next one works', (t) => {
  const disk = formatOne()
  const directory = disk.attach()
  const rebuildBackend = (fill) => {
    directory.rebuildBackend(fill)
    throw Object.assign(new Error('too many open files'), { code: 'EMFILE' })
  }
  t.throws(() => new Rig({ attach: () => ({ ...directory, rebuildBackend }) }), { code: 'EMFILE' })
  t.strictSame([[...scan(new Rig(disk).table)], markers(disk)], [RECORDS, ['format-2']])
  t.end()
})

t.test(
  'on a full disk an old home opens, can be changed once there is room, and is upgraded later',
  async (t) => {
    const disk = formatOne()
    disk.foreignBytes = disk.totalBytes
    disk.onOperation = (kind) => {
      if (kind === 'create') throw Object.assign(new Error('no inode'), { code: 'ENOSPC' })
    }
    const rig = new Rig(disk)
    t.strictSame([[...scan(rig.table)], markers(disk)], [RECORDS, ['format-1']])
    disk.foreignBytes = 0
    disk.onOperation = () => {}
    rig.put('d', 'value d')
    t.strictSame(markers(disk), ['format-1', 'format-2'], 'release 0.1.0 refuses it from the first change on')
    await rig.reopen()
    t.strictSame([...scan(rig.table)], [...RECORDS, ['d', 'value d']])
    Array.from(rig.storage.integrity.audit())
    t.strictSame([markers(disk), hasChecksums(disk), rig.storage.integrity.mended], [['format-2'], true, []])
  },
)
