import { fork } from 'node:child_process'
import { readFileSync } from 'node:fs'

const MAIN = new URL('seed-runner-main.js', import.meta.url)

/** A world is garbage within a second, and the same code runs again for the next. The other cores have seeds of their own. */
export const V8_FLAGS = [
  '--min-semi-space-size=64',
  '--max-semi-space-size=64',
  '--initial-old-space-size=256',
  '--single-threaded-gc',
  '--no-flush-bytecode',
]

/** A seed takes a few seconds of CPU time. The clock on the wall says little, since the machine may be busy. */
const MOST_CPU_SECONDS = 60
const WATCH_MS = 30_000

function cpuSecondsOf({ pid }) {
  const fields = readFileSync(`/proc/${pid}/stat`, 'latin1').split(') ').at(-1).split(' ')
  return (Number(fields[11]) + Number(fields[12])) / 100
}

/** Kills the child if it loops for ever, or waits for something that never comes. */
function watch(child) {
  const first = cpuSecondsOf(child)
  let last = first
  return setInterval(() => {
    const now = cpuSecondsOf(child)
    if (now === last || now - first > MOST_CPU_SECONDS) child.kill('SIGKILL')
    last = now
  }, WATCH_MS)
}

/** Runs one seed at a time in a process of its own. A seed that ends the process fails, and the next gets a new one. */
export class SeedRunner {
  #child

  /** Undefined if the seed passes; otherwise the `headline` of its error, and a `report`. */
  run(seed, history, { shrinking = false } = {}) {
    const child = (this.#child ??= fork(MAIN, { execArgv: [...V8_FLAGS, ...process.execArgv] }))
    return new Promise((resolve) => {
      const watchdog = shrinking ? undefined : watch(child)
      const died = (code, signal) => {
        clearInterval(watchdog)
        this.#child = undefined
        const headline = `its process ended with ${signal ?? `status ${code}`}`
        resolve({ headline, report: `Seed ${seed} failed.\nError: ${headline}` })
      }
      child.once('exit', died).once('message', ({ failure }) => {
        clearInterval(watchdog)
        child.off('exit', died)
        resolve(failure)
      })
      child.send({ seed, history, shrinking })
    })
  }

  close() {
    this.#child?.disconnect()
  }
}
