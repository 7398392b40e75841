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
import { tryLock } from '../../frontends/fuse/host/native.js'
import { ControlClient } from './control-client.js'
import { describeDaemon } from './control.js'
import type { Home } from './home.js'
import { stateOf } from './process-state.js'

/** For a holder that is starting or stopping, and so has no control socket. */
const PATIENCE_MS = 5000
/** A daemon that was killed holds the lock until its last thread has ended, which may be waiting for the disk. */
const DYING_PATIENCE_MS = 120_000
/** Or it waits for its own mount, and then only cutting that off lets it go. */
const STUCK_MS = 2000

/** Holds the home until this process ends, however it ends. With `readOnly` it writes nothing. */
export async function lockHome(home: Home, { readOnly = false } = {}): Promise<void> {
  if (readOnly && !existsSync(home.path('lock'))) return
  const descriptor = openSync(home.path('lock'), readOnly ? 'r' : 'a', 0o600)
  const startedMs = performance.now()
  let patienceMs = PATIENCE_MS
  while (!tryLock(descriptor)) {
    const waitedMs = performance.now() - startedMs
    const holder = Number(readFileSync(home.path('lock'), 'latin1'))
    if (stateOf(holder) === 'dying') {
      patienceMs = DYING_PATIENCE_MS
      const mountpoint = home.lastMountpoint()
      if (mountpoint && waitedMs > STUCK_MS && servesMount(holder)) await clearDeadMount(mountpoint)
    } else await refuseIfRunning(home)
    if (waitedMs > patienceMs) {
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
    // The disk is full, which must not keep anyone from reading.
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

/** If not, what is mounted in its place may be another device's. */
function servesMount(pid: number): boolean {
  try {
    const thread = readdirSync(`/proc/${pid}/task`).find((id) => Number(id) !== pid)
    const descriptors = `/proc/${pid}/task/${thread}/fd`
    return readdirSync(descriptors).some((name) => readlinkSync(`${descriptors}/${name}`) === '/dev/fuse')
  } catch {
    return false
  }
}
