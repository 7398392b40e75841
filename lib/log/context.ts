import type { Environment } from '../base/environment.js'
import { Jobs } from '../base/jobs.js'
import type { ContentStore } from '../content/content-store.js'
import type { Database } from '../db/database.js'
import { Counters } from './counters.js'
import { OwnTime } from './own-time.js'

/** The services that every part of a device uses. */
export class Context {
  readonly counters: Counters
  readonly ownTime: OwnTime
  readonly jobs: Jobs

  constructor(
    readonly database: Database,
    readonly contents: ContentStore,
    readonly env: Environment,
  ) {
    this.counters = new Counters(database)
    this.ownTime = new OwnTime(database, env.clock)
    this.jobs = new Jobs(env, database)
  }
}
