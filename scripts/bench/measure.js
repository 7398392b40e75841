import { readFileSync } from 'node:fs'
import { setTimeout as sleep } from 'node:timers/promises'

/** The unit of times in /proc, whatever the kernel's own tick. */
const TICKS_PER_SECOND = 100
const LIMIT_MS = 15 * 60_000
/** Longer than Syncthing's watcher delay. */
const QUIET_MS = 1200
/** The profiler goes on sampling a daemon that has nothing to do. */
const QUIET_CPU_SECONDS = process.env.BBFS_PROFILE ? 0.4 : 0.06
const QUIET_BYTES = 1024

const proc = (path) => readFileSync(`/proc/${path}`, 'utf8')

export const wireBytes = () => Number(proc('net/dev').match(/^\s*lo:\s*(\d+)/m)[1])
export const bytesRead = (pid) => Number(proc(`${pid}/io`).match(/rchar: (\d+)/)[1])
const anonymousMemory = (pid) => 1024 * Number(proc(`${pid}/status`).match(/RssAnon:\s*(\d+)/)?.[1] ?? 0)

export function cpuSeconds(pid) {
  const fields = proc(`${pid}/stat`).split(') ').at(-1).split(' ')
  return (Number(fields[11]) + Number(fields[12])) / TICKS_PER_SECOND
}

export function percentile(values, share) {
  return values.toSorted((a, b) => a - b)[Math.ceil(values.length * share) - 1]
}

/** Resolves to the seconds that `work` took. */
export async function timed(work) {
  const started = performance.now()
  await work()
  return (performance.now() - started) / 1000
}

/** Polls at 1% of the time waited so far, which bounds both the error and the cost. Throwing means "not yet". */
export async function until(what, check, leastMs = 1) {
  const started = performance.now()
  for (let cause; ;) {
    try {
      if (await check()) return
    } catch (error) {
      cause = error
    }
    const waited = performance.now() - started
    if (waited > LIMIT_MS) throw new Error(`Gave up waiting for ${what}`, { cause })
    await sleep(Math.max(leastMs, waited / 100))
  }
}

/** Resolves once these processes have all but stopped computing and sending. */
export function quiet(pids) {
  const samples = []
  const isQuiet = () => {
    const cpu = pids.reduce((sum, pid) => sum + cpuSeconds(pid), 0)
    const now = { at: performance.now(), cpu, wire: wireBytes() }
    const then = samples.findLast(({ at }) => now.at - at >= QUIET_MS)
    samples.push(now)
    return then && now.cpu - then.cpu <= QUIET_CPU_SECONDS && now.wire - then.wire <= QUIET_BYTES
  }
  return until('the daemons to fall quiet', isQuiet, 100)
}

/** Resolves to the most anonymous memory that the process had during `work`, which must yield often. */
export async function peakMemory(pid, work) {
  let peak = anonymousMemory(pid)
  let failure
  const timer = setInterval(() => {
    try {
      peak = Math.max(peak, anonymousMemory(pid))
    } catch (error) {
      failure = error
    }
  }, 50)
  try {
    await work()
  } finally {
    clearInterval(timer)
  }
  if (failure) throw failure
  return Math.max(peak, anonymousMemory(pid))
}
