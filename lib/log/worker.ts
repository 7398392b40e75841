import type { Cancel, Environment } from '../base/environment.js'
import { messageOf } from '../base/errors.js'
import type { Database } from '../db/database.js'

const RETRY_MS = 2000

/**
 * Runs background work in bounded steps. `step` is one transaction, and says whether work remains. The work
 * itself is listed in a table, so it resumes after a crash; a step that fails, as on a full disk, is retried.
 */
export class Worker {
  /** Why the last step failed, until one succeeds. */
  problem: string | undefined
  private timer: Cancel | undefined
  private running: Promise<void> | undefined
  private woken = false
  /** Whether someone waits for the run under way. If not, work that comes meanwhile waits for its own delay. */
  private awaited = false
  private nextDelayMs: number | undefined
  private postponed = false
  private stopped = false

  constructor(
    private readonly context: { readonly database: Database; readonly env: Environment },
    private readonly purpose: string,
    private readonly step: () => boolean,
  ) {}

  get idle(): boolean {
    return !this.timer && !this.running
  }

  wake(delayMs = 0): void {
    if (this.stopped) return
    if (!this.running) {
      this.timer ??= this.context.env.clock.after(delayMs, () => void this.start().catch(() => undefined))
    } else if (this.awaited || delayMs === 0) this.woken = true
    else this.nextDelayMs = Math.min(delayMs, this.nextDelayMs ?? Infinity)
  }

  /** Puts off a run that is due, but only once, so that the work cannot be starved. */
  postpone(delayMs: number): void {
    if (!this.timer || this.postponed) return
    this.timer()
    this.timer = undefined
    this.wake(delayMs)
    this.postponed = true
  }

  /** Does all the work now. Rejects if a step fails. Never call it inside a transaction. */
  drain(): Promise<void> {
    this.awaited = true
    if (!this.running) return this.start()
    this.woken = true
    return this.running
  }

  stop(): void {
    this.stopped = true
    this.timer?.()
    this.timer = undefined
  }

  private start(): Promise<void> {
    this.timer?.()
    this.timer = undefined
    this.postponed = false
    this.running = Promise.resolve().then(() => this.run())
    return this.running
  }

  private end(delayMs: number | undefined): void {
    this.running = this.nextDelayMs = undefined
    this.awaited = false
    if (delayMs !== undefined) this.wake(delayMs)
  }

  private async run(): Promise<void> {
    const { database, env } = this.context
    try {
      while (!this.stopped) {
        this.woken = false
        this.nextDelayMs = undefined
        const more = database.transact(this.step)
        this.problem = undefined
        if (!more && !(this.woken as boolean)) break
        await (database.backpressure() ?? env.clock.pause())
      }
      this.end(this.nextDelayMs)
    } catch (error) {
      const problem = `Cannot ${this.purpose}: ${messageOf(error)}`
      if (problem !== this.problem) env.log.warn(`cannot ${this.purpose}`, error)
      this.problem = problem
      this.end(RETRY_MS)
      throw error
    }
  }
}
