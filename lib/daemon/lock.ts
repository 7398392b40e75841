import { ftruncateSync, openSync, writeSync } from 'node:fs'
import { setTimeout as sleep } from 'node:timers/promises'
import { UserError } from '../model/errors.js'
import { tryLock } from '../mount/native.js'
import { ControlClient } from './control-client.js'
import type { Home } from './home.js'

/** A daemon that was killed a moment ago holds the lock until the kernel has finished with it. */
const PATIENCE_MS = 5000

async function refuseIfRunning(home: Home): Promise<void> {
  const client = await ControlClient.connect(home)
  if (!client) return
  client.close()
  const { pid, mountpoint } = client.daemon
  throw new UserError(
    `A daemon is already running on the home ${home.directory} (process ${pid}, ${mountpoint ? `mounted at ${mountpoint}` : 'a Team Server'}). ` +
      'Run `bbfs unmount` first, or give another --home.',
  )
}

/** Holds the home until this process ends, however it ends. */
export async function lockHome(home: Home): Promise<void> {
  const descriptor = openSync(home.path('lock'), 'a', 0o600)
  const deadlineMs = performance.now() + PATIENCE_MS
  while (!tryLock(descriptor)) {
    await refuseIfRunning(home)
    if (performance.now() > deadlineMs) {
      throw new UserError(
        `Another process is already using the home ${home.directory}; its id is in ${home.path('lock')}. ` +
          'Wait for it to end, or give another --home.',
      )
    }
    await sleep(50)
  }
  ftruncateSync(descriptor)
  writeSync(descriptor, `${process.pid}\n`)
}
