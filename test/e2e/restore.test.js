import t from 'tap'
import { BBFS, finish } from '../../scripts/sandbox.js'
import { cluster, settle } from './harness.js'

const { sandbox, a, b } = await cluster(t, ['a', 'b'], { linked: true })

const now = () => new Date().toISOString()
/** The plain name first, then the views. */
const branchesOn = (device) => device.sh('cat d/f.txt d/f-*.txt; ls d | wc -l')

t.test('a restore treats a file in conflict as the set of its branches', async (t) => {
  await a.sh('mkdir d')
  await settle(a, b)
  const empty = now()
  await b.call('pause')
  await Promise.all([a, b].map((device) => device.sh('echo "$1" > d/f.txt', device.name)))
  await b.call('resume')
  await settle(a, b)
  const open = now()
  const isOpen = async (after) => {
    await settle(a, b)
    t.strictSame([await branchesOn(a), await branchesOn(b)], ['a\nb\n2\n', 'b\na\n2\n'], after)
  }

  await a.sh('echo overwritten > d/f.txt')
  await settle(a, b)
  t.match(await b.run('restore', b.path('d'), '--at', open), /Restored 1 item/)
  await isOpen("after the other device's branch was overwritten")

  await a.sh('rm -rf d; bbfs restore d')
  await isOpen('after rm -rf')

  await b.run('restore', b.path('d'), '--at', empty)
  t.equal(await b.sh('ls d'), '', 'no view is left')
})

t.test('a start with the clock 60 days ahead leaves trash and history', async (t) => {
  await a.sh('echo one > notes; echo kept > gone; sync notes gone; bbfs wait')
  const before = now()
  await a.sh('echo two > notes; rm gone')
  await a.unmount()
  const preload = new URL('wrong-clock.js?days=60', import.meta.url).href
  const mount = [process.execPath, '--import', preload, BBFS, 'mount', a.mountpoint]
  t.match(await finish(sandbox.spawn(mount, { BBFS_HOME: a.home })), { code: 0 })
  const written = Number(await a.sh('echo > dated; stat -c %Y dated')) * 1000
  t.ok(written > Date.now() + 59 * 86_400_000, "the daemon's clock is ahead")

  // Setting it prunes at once.
  await a.run('config', 'history-days', '30')
  t.equal((await a.json('history', a.path('notes'))).length, 2)
  await a.run('restore', a.path('gone'))
  await a.run('restore', a.path('notes'), '--at', before)
  t.equal(await a.sh('cat notes gone'), 'one\nkept\n')
})
