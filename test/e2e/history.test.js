import { mkdir, writeFile } from 'node:fs/promises'
import t from 'tap'
import { cluster, settle, until } from './harness.js'
import { refuses, statusOf } from './users.js'

const { a, b, c } = await cluster(t, ['a', 'b', 'c'])

const contentsOf = (device, folder) =>
  device.sh('cd "$1"; { find . -printf "%p %y %m\\n"; grep -r ""; } | sort', folder)
const now = () => new Date().toISOString()
const attribute = (device, path) => device.sh('getfattr --only-values -n user.bbfs.status "$1"', path)

t.test('a device linked after three edits lists all three and restores the first', async (t) => {
  await a.sh('for text in one two three; do echo $text > notes.txt; bbfs wait; done')
  await b.linkTo(a)
  await settle(a, b)
  const versions = await b.json('history', b.path('notes.txt'))
  t.match(
    versions,
    [6, 4, 4].map((size) => ({ size, device: 'a' })),
  )
  t.equal(versions.length, 3)
  t.equal(await b.run('cat', b.path('notes.txt'), '--version', versions[1].version), 'two\n')
  await b.run('restore', b.path('notes.txt'), '--version', versions[2].version)
  await settle(a, b)
  t.equal(await a.sh('cat notes.txt'), 'one\n')
})

t.test('.bbfs can be browsed and copied from, is not listed, and cannot be changed', async (t) => {
  await a.sh('mkdir gone; echo kept > gone/file; bbfs wait; rm -r gone')
  t.equal(await a.sh('ls -A; find . -path "*bbfs*"'), 'notes.txt\n')
  t.equal(await a.sh('ls .bbfs'), 'conflicts\nhistory\ntrash\n')
  t.equal(await a.sh('cat .bbfs/history/notes.txt/*.txt | sort'), 'one\none\nthree\ntwo\n')
  t.equal(await a.sh('cp -r .bbfs/trash/gone copy; echo more >> copy/file; cat copy/file'), 'kept\nmore\n')
  for (const change of ['touch new', 'rm gone/file', 'echo x > gone/file', 'mv gone other', 'chmod 0 gone'])
    await t.rejects(a.sh(`cd .bbfs/trash; ${change}`), /Read-only file system/, change)
})

t.test('a folder of 2,000 files deleted on one device is restored whole from another', async (t) => {
  const fill = async (folder) => {
    await mkdir(a.path('many', folder), { recursive: true })
    for (let index = 0; index < 100; index++)
      await writeFile(a.path('many', folder, `${index}`), `${folder} ${index}\n`)
  }
  await Promise.all(Array.from({ length: 20 }, (_, index) => fill(`${index}`)))
  await settle(a, b)
  const before = await contentsOf(a, 'many')
  await a.sh('rm -rf many')
  await settle(a, b)
  t.match(await b.run('trash'), /a +many\/ \(2,020 items\)/)
  t.equal(await b.run('restore', b.path('many')), 'Restored 2,021 items.\n')
  await settle(a, b)
  t.ok((await contentsOf(a, 'many')) === before)
})

t.test('restore --at undoes a script that overwrote everything, itself, and rm -rf', async (t) => {
  await a.sh('mkdir -p work/sub; cd work; echo 1 > one; echo 2 > sub/two; chmod +x one; ln -s one link')
  await settle(a, b)
  const [good, goodTime] = [await contentsOf(a, 'work'), now()]
  await b.sh('cd work; echo bad > one; sed -i s/2/bad/ sub/two; chmod -x one; mv sub moved; echo pay > note')
  await settle(a, b)
  const [bad, badTime] = [await contentsOf(a, 'work'), now()]
  t.match(await a.run('restore', a.path('work'), '--at', goodTime), /moved 1 newer item to the trash/)
  t.equal(await contentsOf(a, 'work'), good)
  await a.run('restore', a.path('work'), '--at', badTime)
  t.equal(await contentsOf(a, 'work'), bad)
  await a.sh('rm -rf work')
  await settle(a, b)
  await b.run('restore', b.path('work'), '--at', goodTime)
  await settle(a, b)
  t.equal(await contentsOf(a, 'work'), good)
  t.equal(await a.sh('readlink work/link'), 'one\n')
  await a.sh('echo new > work/extra')
  t.match(
    await a.run('restore', a.path('work'), '--at', goodTime),
    /^Moved 1 newer item to the trash\. Nothing else/,
  )
  t.match(await a.attempt('restore', a.path('work'), '--at', '3/4/2026'), { code: 2, stderr: /ambiguous/ })
  await refuses(t, a, ['restore', a.path('work'), '--at', '2h ago'], /did not exist at that time/)
})

t.test('status goes from in-sync to partial and back as one of three devices pauses', async (t) => {
  await c.linkTo(a)
  await settle(a, b, c)
  const comesTo = async (sync) => {
    await until(async () => (await statusOf(a, 'work')).sync === sync)
    t.equal(await attribute(a, 'work'), sync)
  }
  await comesTo('in-sync')
  await c.run('pause')
  await a.sh('echo changed > work/sub/two')
  await comesTo('partial')
  t.match(await a.run('status', a.path('work')), /c, not in sync/)
  t.ok(await until(async () => /c does not have the latest changes, last seen/.test(await a.run('status'))))
  t.equal(await attribute(a, 'many'), 'in-sync')
  await c.run('resume')
  await comesTo('in-sync')
})

t.test('.bbfs/conflicts holds each branch until the conflict is resolved', async (t) => {
  await b.run('pause')
  await Promise.all([a, b].map((device) => device.sh('echo "$1" > notes.txt', device.name)))
  await b.run('resume')
  await settle(a, b)
  t.equal(await a.sh('cat .bbfs/conflicts/notes.txt/* | sort'), 'a\nb\n')
  await a.sh('rm notes-*.txt')
  t.equal(await a.sh('ls .bbfs/conflicts; cat .bbfs/history/notes.txt/*" b "* | sort'), 'b\none\n')
})

t.test('disk use falls after history expires', async (t) => {
  const megabytes = async () => parseInt(await a.sh('du -sm "$1"', a.home))
  await a.sh('bbfs pause; head -c 40M /dev/urandom > large; bbfs history large; echo small > large')
  await a.run('history', a.path('large'))
  const before = await megabytes()
  await a.run('config', 'history-days', '0.00002')
  await until(async () => (await megabytes()) < before - 30)
  t.equal((await a.json('history', a.path('large'))).length, 1)
  t.equal(await a.sh('cat large'), 'small\n')
})
