import type { Environment } from '../base/environment.js'
import type { ContentStore } from '../content/content-store.js'
import type { Database } from '../db/database.js'
import { Counters } from './counters.js'
import { OwnTime } from './own-time.js'
import { Worker } from './worker.js'

/** What every part of a device stands on. */
export class Context {
  readonly counters: Counters
  readonly ownTime: OwnTime
  readonly workers: Worker[] = []

  constructor(
    readonly database: Database,
    readonly contents: ContentStore,
    readonly env: Environment,
  ) {
    this.counters = new Counters(database)
    this.ownTime = new OwnTime(database, env.clock)
  }

  /** `purpose` completes "Cannot ...". The device wakes every worker when it starts, and stops them at the end. */
  worker(purpose: string, step: () => boolean): Worker {
    const worker = new Worker(this, purpose, step)
    this.workers.push(worker)
    return worker
  }
}
