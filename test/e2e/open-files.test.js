import { existsSync } from 'node:fs'
import { open, readFile, rename, stat } from 'node:fs/promises'
import t from 'tap'
import { cluster, settle, until } from './harness.js'
import { comesToHold } from './users.js'

const { a, b } = await cluster(t, ['a', 'b'], { linked: true })

t.test('a write outlasts its file being moved to another share and back', async (t) => {
  await a.sh('mkdir S T; echo old > S/f; bbfs share S; bbfs share T')
  await settle(a, b)
  const file = await open(b.path('S/f'), 'r+')
  await file.write('new')
  await rename(a.path('S/f'), a.path('T/f'))
  await until(() => existsSync(b.path('T/f')) && !existsSync(b.path('S/f')))
  await rename(b.path('T/f'), b.path('S/f'))
  await file.sync()
  await file.close()
  for (const device of [a, b]) await comesToHold(t, device, 'S', { f: 'new' })
})

t.test('a change to an evicted file fetches the rest, or fails', async (t) => {
  await a.sh('head -c 3M /dev/urandom > big')
  await settle(a, b)
  const expected = await a.sh('{ cat big; echo more; } | sha256sum')
  await b.sh('bbfs evict big; bbfs pause')
  for (const change of ['echo more >> big', 'truncate -s 1M big', 'fallocate -l 4M big'])
    await t.rejects(b.sh(change), /Input\/output error/, change)
  t.equal((await stat(b.path('big'))).size, 3 * 2 ** 20)
  await b.run('resume')
  await settle(a, b)
  await b.sh('exec 3>> big; printf mo >&3; bbfs pause; echo re >&3')
  await a.sh('echo other > big; bbfs wait; bbfs config history-days 0; bbfs config history-days 30')
  t.equal(await b.sh('sha256sum < big'), expected)
  await b.run('resume')
  await settle(a, b)
  t.equal(await a.sh('sha256sum < big-*'), expected, 'the branch reads on the other device')
})

t.test('questions about a file that is being rewritten leave the other device its good copy', async (t) => {
  await a.sh('echo good > copy')
  await settle(a, b)
  const file = await open(a.path('copy'), 'w')
  await file.write('half')
  await a.sh('bbfs history copy; bbfs trash; bbfs status copy; bbfs cat copy')
  await settle(a, b)
  t.equal(await readFile(b.path('copy'), 'utf8'), 'good\n')
  await file.write(' and rest')
  await file.close()
  await settle(a, b)
  t.equal(await readFile(b.path('copy'), 'utf8'), 'half and rest')
  t.equal((await b.json('history', b.path('copy'))).length, 2)
})
