/**
 * The runner of a device's background work. There are two kinds. A `Job` is work that may be long, runs once at a
 * time, and is woken when there may be something to do. `Timers` run short callbacks later. The runner knows what
 * `bbfs wait` must wait for and what is failing, and it stops everything at once.
 */
import type { Cancel, Environment } from './environment.js'
import { isShortage, messageOf } from './errors.js'

const RETRY_MS = 2000

/** What the runner needs of the database. */
export interface Transactions {
  transact<Result>(change: () => Result): Result
  backpressure(): Promise<void> | undefined
}

export interface JobOptions {
  /** If true, the runner is `pending` while the job is due or running. */
  readonly awaited?: boolean
  /**
   * If given, a job that fails is run again after this time, and is among the `problems` until it succeeds.
   * Otherwise the failure is only logged, and the job rests until it is next woken.
   */
  readonly retryMs?: number
}

export class Jobs {
  private readonly jobs: Job[] = []
  private readonly resumable: Job[] = []
  private readonly allTimers: Timers[] = []
  private readonly conditions: (() => boolean)[] = []
  private readonly stopping = new AbortController()
  /** Aborted by `stop`. */
  readonly signal = this.stopping.signal

  constructor(
    readonly env: Pick<Environment, 'clock' | 'log'>,
    private readonly database: Transactions,
  ) {}

  /** Whether any work remains that `bbfs wait` waits for. */
  get pending(): boolean {
    return this.conditions.some((isPending) => isPending())
  }

  /** A sentence for each job that has failed and will be tried again. */
  get problems(): string[] {
    return this.jobs.flatMap(({ problem }) => problem ?? [])
  }

  get stopped(): boolean {
    return this.signal.aborted
  }

  /** Adds a job that does all its work in one call of `work`. `purpose` completes the sentence "Cannot ...". */
  add(purpose: string, work: () => Promise<void>, options: JobOptions = {}): Job {
    return this.register({ ...options, purpose, step: () => work().then(() => false) })
  }

  /**
   * Adds a job whose work is listed in a table, so that it resumes after a crash. Each call of `step` is one bounded
   * transaction, and returns whether work remains. The job is awaited, and a step that fails, as on a full disk, is
   * retried.
   */
  addResumable(purpose: string, step: () => boolean): Job {
    const transaction = (): boolean => this.database.transact(step)
    const job = this.register({ purpose, step: transaction, awaited: true, retryMs: RETRY_MS })
    this.resumable.push(job)
    return job
  }

  /** Makes a set of timers with names of its own. The set lasts as long as the runner. */
  timers(): Timers {
    const timers = new Timers(this)
    this.allTimers.push(timers)
    return timers
  }

  /** Makes the runner `pending` while `isPending` holds. This is for work that is not a job, such as a download. */
  waitFor(isPending: () => boolean): void {
    this.conditions.push(isPending)
  }

  /** Resolves once other work has had a turn and the database can take more writes. */
  pause(): Promise<void> {
    return this.database.backpressure() ?? this.env.clock.pause()
  }

  /** Takes up the work that the last run of the daemon left unfinished. */
  resume(): void {
    for (const job of this.resumable) job.wake()
  }

  /** After this no timer fires and no step begins. Long work that is under way should check `stopped`. */
  stop(): void {
    this.stopping.abort()
    for (const job of this.jobs) job.cancel()
    for (const timers of this.allTimers) timers.cancelAll()
  }

  private register(definition: Definition): Job {
    const job = new Job(this, definition)
    this.jobs.push(job)
    if (definition.awaited) this.waitFor(() => !job.idle)
    return job
  }
}

interface Definition extends JobOptions {
  readonly purpose: string
  /** Returns whether work remains. */
  readonly step: () => boolean | Promise<boolean>
}

/** Background work that never overlaps itself. Every `wake` is followed by a step that begins after it. */
export class Job {
  private failure: string | undefined
  private timer: Cancel | undefined
  private running: Promise<void> | undefined
  /** The shortest delay among the wakes that have come since the latest step began. */
  private wokenMs: number | undefined
  private draining = false
  private postponed = false

  constructor(
    private readonly runner: Jobs,
    private readonly definition: Definition,
  ) {}

  /** Whether the job is neither due nor running. */
  get idle(): boolean {
    return !this.timer && !this.running
  }

  /** Whether a step is certain to begin later, so that waking the job now would add nothing. */
  get due(): boolean {
    return this.running ? this.wokenMs !== undefined : !!this.timer
  }

  /** The run that is under way, if any. It rejects if a step fails. */
  get current(): Promise<void> | undefined {
    return this.running
  }

  get problem(): string | undefined {
    return this.definition.retryMs === undefined ? undefined : this.failure
  }

  /** Runs the job after a delay, unless it is due already. During a run, the delay counts from the run's end. */
  wake(delayMs = 0): void {
    if (this.running) this.wokenMs = Math.min(delayMs, this.wokenMs ?? Infinity)
    else if (!this.timer && !this.runner.stopped)
      this.timer = this.runner.env.clock.after(delayMs, () => void this.start().catch(() => undefined))
  }

  /** Puts off a run that is due, but only once, so that the work cannot be starved. */
  postpone(delayMs: number): void {
    if (!this.timer || this.postponed) return
    this.cancel()
    this.wake(delayMs)
    this.postponed = true
  }

  /** Does all the work now, and rejects if a step fails. Never call it inside a transaction. */
  drain(): Promise<void> {
    this.draining = true
    this.wokenMs = 0
    return this.running ?? this.start()
  }

  /** Forgets a run that is due. */
  cancel(): void {
    this.timer?.()
    this.timer = undefined
  }

  private start(): Promise<void> {
    this.cancel()
    this.postponed = false
    return (this.running = Promise.resolve().then(() => this.run()))
  }

  private async run(): Promise<void> {
    const { runner, definition } = this
    try {
      while (!runner.stopped) {
        this.wokenMs = undefined
        const step = definition.step()
        // A step that wakes its own job has found more work, and a caller of `drain` wants that done too.
        const hurry = this.draining && step === false
        const more = typeof step === 'boolean' ? step : await step
        this.failure = undefined
        if (!more && !this.isWokenWithin(hurry ? Infinity : 0)) break
        await runner.pause()
      }
    } catch (error) {
      const failure = `Cannot ${definition.purpose}: ${messageOf(error)}`
      if (failure !== this.failure && !runner.stopped)
        runner.env.log.warn(`cannot ${definition.purpose}`, error)
      this.failure = failure
      this.wokenMs = definition.retryMs ?? (isShortage(error) ? RETRY_MS : this.wokenMs)
      throw error
    } finally {
      this.running = undefined
      this.draining = false
      if (this.wokenMs !== undefined) this.wake(this.wokenMs)
    }
  }

  private isWokenWithin(ms: number): boolean {
    return this.wokenMs !== undefined && this.wokenMs <= ms
  }
}

/** Named timers. A callback that meets a shortage of descriptors or memory is run again. */
export class Timers {
  private readonly running = new Map<unknown, Cancel>()

  constructor(private readonly runner: Jobs) {}

  /** Does nothing if a timer of that name is running already. Without `run`, the timer only marks a period. */
  once(name: unknown, ms: number, run?: () => void): void {
    if (this.running.has(name) || this.runner.stopped) return
    const cancel = this.runner.env.clock.after(ms, () => {
      this.running.delete(name)
      try {
        run?.()
      } catch (error) {
        if (!isShortage(error)) throw error
        this.once(name, RETRY_MS, run)
      }
    })
    this.running.set(name, cancel)
  }

  /** Like `once`, but replaces a timer of that name. */
  restart(name: unknown, ms: number, run: () => void): void {
    this.cancel(name)
    this.once(name, ms, run)
  }

  has(name: unknown): boolean {
    return this.running.has(name)
  }

  cancel(name: unknown): void {
    this.running.get(name)?.()
    this.running.delete(name)
  }

  cancelAll(): void {
    for (const name of this.running.keys()) this.cancel(name)
  }
}
