import { setImmediate as turn } from 'node:timers/promises'
import { assertionFailed } from '../../dist/base/assert.js'

/** Every assertion that has failed in this process, whether or not the product caught it. */
const failedAssertions = []
assertionFailed.on((error) => failedAssertions.push(error))

/** Node's event loop is let run only now and then, since that costs more than most simulated events. */
const STEPS_PER_TURN = 64

/** Node runs a tick that a promise has queued only once no promise has anything left to run. */
const promisesSettled = () => new Promise((resolve) => process.nextTick(resolve))

/** Simulated time: events run in order, each after the promises of the one before have settled. */
export class Time {
  now = 0
  /** Latest first. */
  #events = []
  #earlierFailures = failedAssertions.length

  /** Throws if an assertion has failed since this time began. `run` calls it, so that any failure ends the test. */
  checkAssertions() {
    if (failedAssertions.length > this.#earlierFailures) throw failedAssertions[this.#earlierFailures]
  }

  /** Lets a test go on after it has made an assertion fail on purpose. */
  excuseAssertions() {
    this.#earlierFailures = failedAssertions.length
  }

  at(time, run) {
    const event = { time, run }
    let index = this.#events.length
    while (index > 0 && this.#events[index - 1].time <= time) index--
    this.#events.splice(index, 0, event)
    return () => {
      const at = this.#events.lastIndexOf(event)
      if (at >= 0) this.#events.splice(at, 1)
    }
  }

  /** Runs for `ms`, or until `done` says so. Returns whether it did. */
  async run(ms, done = () => false) {
    const end = this.now + ms
    for (let steps = 0; ; steps++) {
      await (steps % STEPS_PER_TURN === 0 ? turn() : promisesSettled())
      this.checkAssertions()
      if (done()) return true
      if (!(this.#events.at(-1)?.time <= end)) break
      if (steps > 200_000) throw new Error('the devices never come to rest')
      const event = this.#events.pop()
      this.now = event.time
      event.run()
    }
    this.now = end
    return false
  }

  /** Runs until the promise settles. */
  async finish(promise, ms = 120_000) {
    let settled = false
    const note = () => (settled = true)
    Promise.resolve(promise).then(note, note)
    if (!(await this.run(ms, () => settled))) throw new Error('an operation never finished')
    return promise
  }

  /** The clock of one process. Changing `skewMs` makes it jump. Nothing that it scheduled runs after `kill`. */
  clock(skewMs) {
    let alive = true
    const after = (ms, run) => this.at(this.now + ms, () => alive && run())
    const clock = {
      skewMs,
      now: () => Date.UTC(2030, 0, 1) + clock.skewMs + this.now,
      elapsed: () => this.now,
      after,
      pause: () => new Promise((resolve) => after(0, resolve)),
      kill: () => (alive = false),
    }
    return clock
  }
}
