import { readFileSync } from 'node:fs'

/**
 * A `dying` process has lost its main thread, and another thread still holds its files. An `ended` one stays in
 * /proc until its parent collects it, which in a container may be never.
 */
export function stateOf(pid: number): 'running' | 'dying' | 'ended' {
  try {
    const status = readFileSync(`/proc/${pid}/status`, 'latin1')
    if (!/^State:\s+[ZX]/m.test(status)) return 'running'
    return /^Threads:\s+[01]$/m.test(status) ? 'ended' : 'dying'
  } catch {
    return 'ended'
  }
}
