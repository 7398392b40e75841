import { createHash } from 'node:crypto'
import fs from 'node:fs'
import { join } from 'node:path'
import t from 'tap'
import { cluster, settle } from './harness.js'

const LISTING = `find . -mindepth 1 -printf '%p %y %m %T@\\n' -type f -exec cksum {} + | sort`

t.test('damage to the database neither spreads nor loses a file', async (t) => {
  const { a, b } = await cluster(t, ['a', 'b'], { linked: true })
  const database = join(a.home, 'data/database.mdb')
  await a.sh(`mkdir team many; printf precious > team/plan; echo private > .bbfsignore; echo mine > private
    for n in $(seq 50); do echo $n > many/$n; done; touch -d 2001-02-03 many/1`)
  await settle(a, b)
  await a.unmount()

  // The hash is in the file's record, in its commit, and in the key of its chunk.
  const hash = createHash('sha256').update('precious').digest()
  const bytes = fs.readFileSync(database)
  let flips = 0
  for (const form of [hash, hash.toString('hex')])
    for (let at; (at = bytes.indexOf(form)) >= 0; flips++) bytes[at + 5] ^= 1
  t.ok(flips >= 2)
  fs.writeFileSync(database, bytes)
  await a.mount()
  await a.run('share', a.path('team'))
  await settle(a, b)
  for (const device of [a, b]) t.equal(await device.sh('cat team/plan'), 'precious')
  t.match(await a.run('fsck', '--repair'), /Repaired the database.*no damage/s)

  await b.unmount()
  await a.sh('echo unsent > many/2')
  const { device } = await a.json('status')
  const listing = await a.sh(LISTING)
  const losses = [
    [() => a.unmount(), () => fs.rmSync(database)],
    [() => a.kill(), () => fs.writeFileSync(database, fs.readFileSync(database).fill(0, 0, 4096))],
  ]
  for (const [stop, lose] of losses) {
    await stop()
    lose()
    t.match(await a.attempt('mount', a.mountpoint), { code: 1, stderr: /bbfs fsck --repair/ })
    t.match(await a.run('fsck', '--repair'), /with every record.*no damage/s)
    await a.mount()
    t.strictSame([await a.sh(LISTING), (await a.json('status')).device], [listing, device])
  }
  await a.sh('echo later > many/3')
  await b.mount()
  await settle(a, b)
  t.equal(await b.sh('cat many/2 many/3; ls'), 'unsent\nlater\nmany\nteam\n')
})
