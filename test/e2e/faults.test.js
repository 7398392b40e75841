import { execFileSync } from 'node:child_process'
import fs from 'node:fs'
import { join } from 'node:path'
import t from 'tap'
import { openStorage } from '../../dist/engine/open-storage.js'
import { openRealDisk } from '../../dist/db/real-disk.js'
import { testEnvironment } from '../support/rig.js'
import { cluster, until } from './harness.js'

/** Recovers a dead daemon's home as after a reboot, which drops every change that had not been fsynced. */
async function recoverAsAfterPowerCut(device) {
  await until(() => !device.pid)
  const directory = Object.assign(openRealDisk(join(device.home, 'data')).attach(), { bootId: 'next boot' })
  await openStorage({ attach: () => directory }, testEnvironment()).close()
}

t.test('synchronous writes to a new file and over an old one survive a power cut', async (t) => {
  const { a } = await cluster(t, ['a'])
  for (const [flag, text] of [
    ['O_SYNC', 'new'],
    ['O_DSYNC', 'rewritten'],
  ]) {
    const program = `import os
os.write(os.open('f', os.O_CREAT | os.O_TRUNC | os.O_WRONLY | os.${flag}), b'${text}')
os.kill(${a.pid}, 9)`
    await a.sh('python3 -c "$1"', program)
    await recoverAsAfterPowerCut(a)
    await a.mount()
    t.equal(await a.sh('cat f; bbfs wait > /dev/null'), text, flag)
  }
})

t.test(
  'a daemon that runs out of descriptors loses no closed file, and goes on once they are back',
  async (t) => {
    const { sandbox, a } = await cluster(t, ['a'])
    const { pid } = a
    const limitTo = (descriptors) => execFileSync('prlimit', ['--pid', pid, `--nofile=${descriptors}:`])
    const [stop, errors] = [sandbox.path('stop'), sandbox.path('errors')]
    const writer = a.sh(
      'for ((n = 1; ; n++)); do [ -e "$1" ] && exit; { echo "text $n" > "$n" && echo "$n"; } 2>> "$2" || :; sleep 0.01; done',
      stop,
      errors,
    )
    await until(() => fs.existsSync(a.path('20')))
    limitTo(3)
    const status = a.json('status')
    await until(() => fs.readFileSync(errors, 'utf8').includes('Too many open files'))
    await until(() => a.log.includes('A flush failed'))
    limitTo(1024)
    await a.sh('echo works > afterwards; sync afterwards')
    fs.writeFileSync(stop, '')
    const closed = (await writer).trim().split('\n')
    t.match(await status, { pid }, 'a command waits until the daemon can take it')

    await a.kill()
    await a.mount()
    t.equal(
      await a.sh('cat "$@" afterwards', ...closed),
      `${closed.map((n) => `text ${n}\n`).join('')}works\n`,
    )
    t.strictSame((await a.call('fsck', { repair: false })).damage, [])
  },
)
