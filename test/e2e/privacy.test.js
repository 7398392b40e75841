import t from 'tap'
import { cluster, settle, until } from './harness.js'
import { comesToHold, invite } from './users.js'

const { owner, laptop, guest } = await cluster(t, ['owner', 'laptop', 'guest'])
await laptop.linkTo(owner)
await owner.sh(`mkdir team; echo secret | tee team/plan moved; bbfs wait
  echo clean | tee team/plan moved; bbfs share team; mv moved team`)
await settle(owner, laptop)
await laptop.run('pause')
await invite(owner, 'team', guest)
await settle(owner, guest)

t.test('a member finds no draft from before a file entered the share, and its author does', async (t) => {
  for (const name of ['plan', 'moved']) {
    const versions = `cat .bbfs/history/team/${name}/* | sort`
    t.equal(await guest.sh(versions), 'clean\n')
    t.equal(await owner.sh(versions), 'clean\nsecret\n')
  }
  const [, { version }] = await owner.json('history', owner.path('team/plan'))
  t.equal(await owner.sh(`bbfs cat team/plan --version ${version}`), 'secret\n')
  t.equal((await guest.attempt('cat', guest.path('team/plan'), '--version', version)).code, 1)
})

t.test('leaving on a device that missed the guest takes no file from either user', async (t) => {
  await guest.sh('echo mine > team/theirs')
  await settle(owner, guest)
  t.equal(await laptop.sh('cd team; bbfs leave .; cat plan').then((it) => it.split('\n').at(-2)), 'clean')
  await laptop.run('resume')
  await until(async () => (await guest.json('members', guest.path('team'))).length === 1)
  for (const device of [owner, laptop, guest])
    await comesToHold(t, device, 'team', { plan: 'clean', moved: 'clean', theirs: 'mine' })
})
