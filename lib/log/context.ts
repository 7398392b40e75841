import type { Environment } from '../base/environment.js'
import { Jobs } from '../base/jobs.js'
import type { ContentStore } from '../content/content-store.js'
import type { Database, Table } from '../db/database.js'
import { OwnTime } from './own-time.js'

/** Numbers that only rise, for keys and inode numbers. They mean nothing to other devices. */
export class Counters {
  private readonly table: Table<number>

  constructor(database: Database) {
    this.table = database.table('counters')
  }

  next(name: string): number {
    const value = (this.table.get(name) ?? 0) + 1
    this.table.put(name, value)
    return value
  }
}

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

/** The wall clock as records carry it, even when it is set before 1970. */
export function labelTime({ env }: Context): number {
  return Math.max(0, Math.floor(env.clock.now()))
}
