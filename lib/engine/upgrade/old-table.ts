import type { Database, Table } from '../../db/database.js'
import type { TableName } from '../../db/schema.js'

/** The schema lists only the tables of the present format. */
export function oldTable<Value>(database: Database, name: string): Table<Value> {
  return database.table(name as TableName)
}
