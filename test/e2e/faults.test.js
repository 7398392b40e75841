import { join } from 'node:path'
import t from 'tap'
import { openStorage } from '../../dist/storage/open.js'
import { openRealDisk } from '../../dist/storage/real-disk.js'
import { testEnvironment } from '../storage/rig.js'
import { cluster, until } from './harness.js'

/** Recovers a dead daemon's home as after a reboot, which drops every change that had not been flushed. */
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
