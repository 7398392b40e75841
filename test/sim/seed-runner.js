import { fork } from 'node:child_process'

const MAIN = new URL('seed-runner-main.js', import.meta.url)

/** A world is garbage within a second, and the same code runs again for the next. The other cores have seeds of their own. */
export const V8_FLAGS = [
  '--min-semi-space-size=64',
  '--max-semi-space-size=64',
  '--initial-old-space-size=256',
  '--single-threaded-gc',
  '--no-flush-bytecode',
]

/** A seed takes about a second. One that loops for ever is killed after this long, even on a busy machine. */
const LONGEST_SEED_MS = 90_000

/** Runs one seed at a time in a process of its own. A seed that ends the process fails, and the next gets a new one. */
export class SeedRunner {
  #child

  /** Undefined if the seed passes; otherwise the `headline` of its error, and a `report`. */
  run(seed, history, { shrinking = false } = {}) {
    const child = (this.#child ??= fork(MAIN, { execArgv: [...V8_FLAGS, ...process.execArgv] }))
    return new Promise((resolve) => {
      const watchdog = shrinking ? undefined : setTimeout(() => child.kill('SIGKILL'), LONGEST_SEED_MS)
      const died = (code, signal) => {
        clearTimeout(watchdog)
        this.#child = undefined
        const headline = `its process ended with ${signal ?? `status ${code}`}`
        resolve({ headline, report: `Seed ${seed} failed.\nError: ${headline}` })
      }
      child.once('exit', died).once('message', ({ failure }) => {
        clearTimeout(watchdog)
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
