import type { Database, Table } from '../db/database.js'
import type { ObjectId } from '../model/ids.js'
import type { Digest } from '../model/store-version.js'
import { ROW_LAYOUT } from './row-layout.js'
import type { Presence, Row } from './rows.js'

/** The rows and their simple indexes. `RowWriter` writes these tables, and `Objects` reads them. */
export class RowTables {
  readonly rows: Table<Row>
  readonly slots: Table<readonly ObjectId[]>
  readonly aliases: Table<ObjectId>
  readonly inodes: Table<string>
  readonly digests: Table<Digest>
  readonly contested: Table<true>
  readonly displaced: Table<true>
  readonly conflicts: Table<true>
  readonly choices: Table<Presence>
  readonly tenantAnchors: Table<true>
  readonly publishable: Table<true>

  constructor(database: Database) {
    this.rows = database.table('objects', ROW_LAYOUT)
    this.slots = database.table('slots', { cachesRanges: true })
    this.aliases = database.table('aliases')
    this.inodes = database.table('inodes')
    this.digests = database.table('digests')
    this.contested = database.table('contested')
    this.displaced = database.table('displaced')
    this.conflicts = database.table('conflicts')
    this.choices = database.table('presence marks')
    this.tenantAnchors = database.table("tenants' anchors")
    this.publishable = database.table('local candidates')
  }
}
