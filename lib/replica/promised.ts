import type { Dot } from '../model/version-vector.js'
import type { Database, Table } from '../storage/database.js'

/** By store id and dot: the versions that another user dropped on this device's word that it keeps them. */
export function promisedVersions(database: Database): Table<Dot> {
  return database.table('promised')
}
