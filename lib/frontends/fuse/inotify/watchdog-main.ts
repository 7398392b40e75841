/**
 * Aborts the connection of a daemon that was killed during an invalidation and cannot exit. The invalidating thread
 * waits for a folder's lock, the lock's holder waits for a reply, and the thread keeps the connection open. All the
 * daemon's descriptors stay open too, so the only sign is that its main thread has ended while another has not.
 */
import { readFileSync } from 'node:fs'
import { workerData } from 'node:worker_threads'
import { prepareAbort } from '../host/mountpoint.js'
import type { HelperOptions } from './events.js'

const CHECK_EVERY_MS = 200
const { daemon, mount } = workerData as HelperOptions
const abort = prepareAbort(mount)
let wasStuck = false

function isStuck(): boolean {
  try {
    const status = readFileSync(`/proc/${String(daemon)}/status`, 'latin1')
    return process.ppid === daemon && /^State:\s+Z/m.test(status) && !/^Threads:\s+1$/m.test(status)
  } catch {
    return false
  }
}

const timer = setInterval(() => {
  const stuck = isStuck()
  if (stuck && wasStuck) {
    clearInterval(timer)
    abort()
  }
  wasStuck = stuck
}, CHECK_EVERY_MS)
