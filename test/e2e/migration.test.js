import { existsSync, mkdirSync, writeFileSync } from 'node:fs'
import { open, rename, stat } from 'node:fs/promises'
import t from 'tap'
import { cluster, mountWithTripwire, settle, until } from './harness.js'
import { comesToHold, filesIn, invite, statusOf } from './users.js'

// `mover` and `both` are in the stores S and T, `source` in S alone, and `target` in T alone.
const { mover, both, source, target, sandbox } = await cluster(t, ['mover', 'both', 'source', 'target'])
await mover.sh('mkdir S T U')
const stores = {}
for (const [folder, guests] of Object.entries({ S: [both, source], T: [both, target], U: [both] })) {
  for (const guest of guests) stores[folder] = await invite(mover, folder, guest)
}

async function settleAll() {
  await settle(mover, both, source)
  await settle(mover, both, target)
}
const traffic = async (device) => (await device.json('status')).traffic

t.test('a file moved between stores is downloaded only by the device that lacked it', async (t) => {
  const size = 3_000_000
  const sum = await mover.sh(`head -c ${size} /dev/urandom > S/big; sha256sum < S/big`)
  await settleAll()
  const { id } = await statusOf(source, 'S/big')
  const received = () =>
    Promise.all([mover, both, source, target].map(async (it) => (await traffic(it)).contentBytesReceived))
  const before = await received()
  await mover.sh('mv S/big T/big')
  await settleAll()
  for (const device of [mover, both, target]) {
    t.equal(await device.sh('sha256sum < T/big'), sum)
    t.match(await statusOf(device, 'T/big'), { id, store: stores.T })
  }
  for (const device of [mover, both, source]) t.notOk(existsSync(device.path('S/big')))
  const fetched = (await received()).map((bytes, index) => bytes - before[index])
  t.strictSame(fetched.slice(0, 3), [0, 0, 0])
  t.ok(fetched[3] >= size)
})

t.test('changes that meet a move follow it', async (t) => {
  await mover.sh(`mkdir S/{edits,folder,back,race} T/{edits,back,race} U/race
    for file in edits/{by-both,by-source} folder/old back/file race/file; do echo old > S/$file; done`)
  await settleAll()
  for (const device of [both, source]) await device.run('pause')
  await mover.sh(`mv S/edits/* T/edits; mv S/folder T; mv S/race/file T/race
    mv S/back/file T/back; bbfs wait; mv T/back/file S/back`)
  await both.sh('echo both > S/edits/by-both; mv S/race/file U/race')
  await source.sh('echo source > S/edits/by-source; echo new > S/folder/new')
  for (const device of [both, source]) await device.run('resume')
  await settleAll()

  await t.test('an edit in the source becomes the one file in the target, whoever made it', async (t) => {
    for (const device of [mover, both, target]) {
      await comesToHold(t, device, 'T/edits', { 'by-both': 'both', 'by-source': 'source' })
    }
    for (const device of [mover, both, source]) await comesToHold(t, device, 'S/edits', {})
  })

  await t.test('a file created in a folder as it moves ends in the moved folder', async (t) => {
    for (const device of [mover, both, target])
      await comesToHold(t, device, 'T/folder', { old: 'old', new: 'new' })
    t.ok(await until(() => !existsSync(source.path('S/folder'))))
  })

  await t.test('a move there and back stays back', async (t) => {
    for (const device of [mover, both, source]) await comesToHold(t, device, 'S/back', { file: 'old' })
    for (const device of [mover, both, target]) await comesToHold(t, device, 'T/back', {})
  })

  await t.test('moves to two stores at once leave one file, and the stores come to rest', async (t) => {
    const places = (device) => [...'STU'].filter((store) => existsSync(device.path(store, 'race/file')))
    await until(() => places(mover).length === 1 && places(mover).join() === places(both).join())
    t.strictSame(await filesIn(both, `${places(both)[0]}/race`), { file: 'old' })
    const versions = async () => (await mover.json('status')).stores.map(({ version }) => version)
    await settleAll()
    const before = await versions()
    await settleAll()
    t.strictSame(await versions(), before)
  })
})

t.test('a file that is open while it moves keeps its inode and takes later writes along', async (t) => {
  await mover.sh('mkdir S/open')
  const file = await open(mover.path('S/open/log'), 'w')
  await file.write('before ')
  const { ino } = await file.stat()
  await rename(mover.path('S/open'), mover.path('T/open'))
  await file.write('after')
  await file.close()
  t.equal((await stat(mover.path('T/open/log'))).ino, ino)
  await comesToHold(t, target, 'T/open', { log: 'before after' })
  await settleAll()
  t.notOk(existsSync(source.path('S/open')))
})

t.test('kill -9 in the middle of moving 20,000 files leaves one complete tree', async (t) => {
  const alone = sandbox.device('alone')
  for (let folder = 0; folder < 100; folder++) {
    mkdirSync(alone.path(`tree/${folder}`), { recursive: true })
    for (let file = 0; file < 200; file++)
      writeFileSync(alone.path(`tree/${folder}/${file}`), `${folder}/${file}\n`)
  }
  const listing = (top) => alone.sh('cd "$1"; grep -r . | sort | sha256sum', top)
  const before = await listing('tree')
  const midway = { module: 'tree/migrator.js', path: 'Migrator.prototype.immigrate', call: 10_000 }
  t.match(await mountWithTripwire(sandbox, alone, midway, '--adopt'), { code: 0 })
  await alone.sh('mkdir T; bbfs share T; bbfs wait')

  await t.rejects(rename(alone.path('tree'), alone.path('T/tree')), 'the move is cut short')
  await until(() => !alone.pid)
  await alone.mount()
  t.equal(await alone.sh('find . -maxdepth 2 -name tree'), './T/tree\n')
  t.equal(await listing('T/tree'), before)
})
