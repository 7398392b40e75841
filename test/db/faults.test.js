import fs from 'node:fs'
import path from 'node:path'
import t from 'tap'
import { EMPTY } from '../../dist/model/content.js'
import { UserError } from '../../dist/base/errors.js'
import { scan } from '../../dist/db/database.js'
import { openRealDisk } from '../../dist/db/real-disk.js'
import { MemoryDisk } from '../support/memory-disk.js'
import { bytesOf, KIB, MIB, noFetch, Rig, temporaryFolder } from '../support/rig.js'

const keysOf = (rig) => Array.from(scan(rig.table), ([key]) => key)

for (const ending of ['crash', 'losePower']) {
  t.test(`a journal damaged in the middle is reported and kept (${ending})`, async (t) => {
    const rig = new Rig()
    for (const key of ['first', 'second', 'third']) rig.put(key, 1)
    await rig.database.durable()
    const journal = rig.file('journal')
    journal.syncedSize = journal.size
    journal.bytes[journal.bytes.indexOf('second')] ^= 1
    rig[ending]()
    t.same(keysOf(rig), ['first'])
    t.match(rig.env.warnings, [/journal .* is damaged/])
    await rig.reopen()
    t.same(rig.file(rig.storage.damagedJournals()[0]).bytes, journal.bytes)
  })
}

t.test(
  'durable covers a write made during an earlier fsync, though the file grows again meanwhile',
  async (t) => {
    const rig = new Rig()
    const draft = rig.contents.createDraft(EMPTY)
    draft.write(0, bytesOf('starts an early fsync', 9 * MIB))
    draft.write(0, Buffer.from('promised'))
    const promised = rig.file('segment').size
    const durable = rig.database.durable()
    draft.write(0, Buffer.from('later'))
    await durable
    t.ok(rig.file('segment').syncedSize >= promised)
  },
)

t.test('a last entry cut short by a kill is no damage', async (t) => {
  const rig = new Rig()
  for (const key of ['first', 'second']) rig.put(key, 1)
  rig.file('journal').size -= 3
  rig.crash()
  t.same([keysOf(rig), rig.env.warnings], [['first'], []])
})

t.test('a transaction that the journal has no room for never happened', async (t) => {
  const rig = new Rig()
  rig.put('before', 1)
  rig.disk.foreignBytes = rig.disk.totalBytes
  t.throws(() => rig.put('refused', 1), { code: 'ENOSPC' })
  await rig.flush()
  t.same(keysOf(rig), ['before'])
  rig.crash()
  t.same(keysOf(rig), ['before'], 'it opens and reads on a full disk')
  t.throws(() => rig.put('refused', 1), { code: 'ENOSPC' })
  rig.disk.foreignBytes = 0
  rig.put('later', 1)
  rig.crash()
  t.same(keysOf(rig), ['before', 'later'])
})

t.test('on a disk full of content, sealing, deleting and compacting still work', async (t) => {
  const rig = new Rig(new MemoryDisk({ totalBytes: 8 * MIB }))
  const files = []
  const fill = async () => {
    for (;;) files.push(await rig.store(bytesOf(files.length, 100 * KIB)))
  }
  const draft = rig.contents.createDraft(EMPTY)
  draft.write(0, bytesOf('draft', MIB))
  await t.rejects(fill(), { code: 'ENOSPC' })
  t.ok(rig.storage.space().freeBytes < 100 * KIB)
  t.ok(rig.read(await rig.seal(draft)).equals(bytesOf('draft', MIB)))
  await rig.contents.collectGarbage(() => files.filter((_, n) => n % 2))
  t.ok(rig.storage.space().freeBytes > 2.5 * MIB)
  t.ok(files.every((file, n) => n % 2 === 0 || rig.read(file).equals(bytesOf(n, 100 * KIB))))
})

t.test(
  'after a failed fsync nothing more is promised, and no record names what it may have lost',
  async (t) => {
    const rig = new Rig()
    const draft = rig.contents.createDraft(EMPTY)
    draft.write(0, Buffer.from('safe'))
    await rig.database.durable()
    draft.write(0, Buffer.from('lost'))
    rig.disk.onOperation = (kind) => {
      if (kind === 'fsync') throw new Error('bad sector')
    }
    await t.rejects(rig.database.durable(), { code: 'EIO' })
    rig.disk.onOperation = () => {}
    await t.rejects(rig.database.durable(), { code: 'EIO' })
    t.throws(() => rig.put('a', 1), { code: 'EIO' })
    t.equal(draft.read(0, 4, noFetch).toString(), 'lost')
    await t.rejects(rig.storage.close(), { code: 'EIO' })
    rig.open()
    t.equal(rig.contents.openDraft(draft.id).read(0, 4, noFetch).toString(), 'safe')
    t.equal(rig.storage.damagedJournals().length, 1)
  },
)

t.test('a directory from a newer release is refused untouched', async (t) => {
  const folder = temporaryFolder()
  fs.writeFileSync(path.join(folder, 'format-3'), '')
  t.type(
    t.throws(() => new Rig(openRealDisk(folder)), /newer bbfs/),
    UserError,
  )
  t.same(fs.readdirSync(folder), ['format-3'])
})

t.test('content whose database is gone is not taken for garbage', async (t) => {
  const folder = temporaryFolder()
  const rig = new Rig(openRealDisk(folder))
  await rig.store(Buffer.from('precious'))
  await rig.storage.close()
  fs.rmSync(path.join(folder, 'database.mdb'))
  t.throws(() => rig.open(), /database .* is missing.*fsck --repair/)
})
