import type { StoreNumber } from '../model/ids.js'
import type { Body } from '../model/object.js'
import type { VersionRecord } from '../model/records.js'
import type { Version } from '../model/register.js'
import type { Dot } from '../model/version-vector.js'
import { scan, type Table } from '../storage/database.js'
import type { Context } from './context.js'
import { deleteSome, keyOf, storeKey, type Row } from './rows.js'

/** Every version of every shared object, replaced ones too, filed under the id that its record named. */
export class History {
  private readonly table: Table<VersionRecord>

  constructor(context: Context) {
    this.table = context.database.table('history')
  }

  add(store: StoreNumber, record: VersionRecord): void {
    this.table.put(`${keyOf({ store, id: record.object })}${record.type}:${record.version.dot}`, record)
  }

  /** Those of the object's aliases too. */
  *records(row: Row, part: VersionRecord['type'] | '' = ''): Generator<VersionRecord> {
    for (const id of [row.id, ...(row.aliases ?? [])]) {
      for (const [, record] of scan(this.table, keyOf({ store: row.store, id }) + part)) yield record
    }
  }

  clearSome(store: StoreNumber, limit: number): boolean {
    return deleteSome(this.table, storeKey(store), limit)
  }

  bodies(row: Row): Version<Body>[] {
    return [...this.records(row, 'body')].map(({ version }) => version as Version<Body>)
  }

  /** The latest version that each of the given sets of versions descends from. */
  commonAncestor(row: Row, branches: readonly (readonly Dot[])[]): Version<Body> | undefined {
    const versions = new Map(this.bodies(row).map((version) => [version.dot, version]))
    const ancestry = (dots: readonly Dot[]): Set<Dot> => {
      const found = new Set(dots)
      for (const dot of found) for (const parent of versions.get(dot)?.follows ?? []) found.add(parent)
      return found
    }
    const [first, ...others] = branches.map(ancestry)
    const common = [...(first ?? [])].filter((dot) => others.every((set) => set.has(dot)))
    const older = new Set(common.flatMap((dot) => versions.get(dot)?.follows ?? []))
    const latest = common.filter((dot) => !older.has(dot)).sort()[0]
    return latest && versions.get(latest)
  }
}
