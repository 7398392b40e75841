import type { Database, Table } from '../db/database.js'

/** Numbers that only rise, for keys and inode numbers. They mean nothing to other devices. */
export class Counters {
  private readonly table: Table<number>

  constructor(database: Database) {
    this.table = database.table('counters')
  }

  last(name: string): number {
    return this.table.get(name) ?? 0
  }

  next(name: string): number {
    const value = this.last(name) + 1
    this.table.put(name, value)
    return value
  }
}
