import {
  existsSync,
  ftruncateSync,
  openSync,
  readdirSync,
  readFileSync,
  readlinkSync,
  writeSync,
} from 'node:fs'
import { setTimeout as sleep } from 'node:timers/promises'
import { UserError } from '../../base/errors.js'
import { clearDeadMount } from '../../frontends/fuse/host/mountpoint.js'
import { tryLock } from '../../frontends/fuse/host/programs.js'
import { ControlClient, describeDaemon } from './control.js'
import type { Home } from './home.js'
import { stateOf } from './process-state.js'

/** How long to wait for a daemon that holds the lock but has no control socket, because it is starting or stopping. */
const WAIT_LIMIT_MS = 5000
/** A daemon that was killed holds the lock until its last thread has ended, which may be waiting for the disk. */
const DYING_WAIT_LIMIT_MS = 120_000
/** That thread may instead be waiting for the daemon's own mount. After this long, the mount is cut off to free it. */
const STUCK_MS = 2000

/** Holds the home until this process ends, however it ends. With `readOnly` it writes nothing. */
export async function lockHome(home: Home, { readOnly = false } = {}): Promise<void> {
  if (readOnly && !existsSync(home.path('lock'))) return
  const descriptor = openSync(home.path('lock'), readOnly ? 'r' : 'a', 0o600)
  const startedMs = performance.now()
  let limitMs = WAIT_LIMIT_MS
  while (!tryLock(descriptor)) {
    const waitedMs = performance.now() - startedMs
    const holder = Number(readFileSync(home.path('lock'), 'latin1'))
    if (stateOf(holder) === 'dying') {
      limitMs = DYING_WAIT_LIMIT_MS
      const mountpoint = home.lastMountpoint()
      if (mountpoint && waitedMs > STUCK_MS && servesMount(holder)) await clearDeadMount(mountpoint)
    } else await refuseIfRunning(home)
    if (waitedMs > limitMs) {
      throw new UserError(
        `Another process is already using the home ${home.directory}; its id is in ${home.path('lock')}. ` +
          'Wait for it to end, or give another --home.',
      )
    }
    await sleep(50)
  }
  if (readOnly) return
  ftruncateSync(descriptor)
  try {
    writeSync(descriptor, `${process.pid}\n`)
  } catch {
    // The disk is full. The lock holds without the process id, and the user must still be able to read their files.
  }
}

async function refuseIfRunning(home: Home): Promise<void> {
  const client = await ControlClient.connect(home)
  if (!client) return
  client.close()
  throw new UserError(
    `A daemon is already running on the home ${home.directory} (${describeDaemon(client.daemon)}). ` +
      'Run `bbfs unmount` first, or give another --home.',
  )
}

/** Whether a process still has /dev/fuse open. If it does not, the mount at its mountpoint may be another device's. */
function servesMount(pid: number): boolean {
  try {
    const thread = readdirSync(`/proc/${pid}/task`).find((id) => Number(id) !== pid)
    const descriptors = `/proc/${pid}/task/${thread}/fd`
    return readdirSync(descriptors).some((name) => readlinkSync(`${descriptors}/${name}`) === '/dev/fuse')
  } catch {
    return false
  }
}
