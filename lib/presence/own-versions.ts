import type { Body } from '../model/object.js'
import { dotsOf, type Version } from '../model/register.js'
import type { Dot } from '../model/version-vector.js'
import { isCopy } from '../replica/holdings.js'
import type { Replica } from '../replica/replica.js'
import type { Row } from '../replica/rows.js'
import type { Table } from '../storage/database.js'

/**
 * What was written here to an on-demand file may be replaced or deleted before any other device has fetched it.
 * It stays as long as history does, unless the file was dropped from this device first.
 */
export class OwnVersions {
  /** By object: the versions that went when the file was last dropped. */
  private readonly dropped: Table<Dot[]>

  constructor(private readonly replica: Replica) {
    this.dropped = replica.database.table('own versions dropped')
  }

  /** Those that are no longer current, and that this device is to keep. */
  replaced(row: Row): Version<Body>[] {
    const current = row.slot ? dotsOf(row.state.body?.heads) : []
    if (row.slot && !this.replica.history.hasPast(row)) return []
    const gone = new Set([...current, ...(this.dropped.get(row.id) ?? [])])
    return this.all(row).filter(({ dot }) => !gone.has(dot))
  }

  /** Inside a transaction: gives up current content, by its keys, and the old versions with it. */
  drop(row: Row, keys: readonly string[]): void {
    const { holdings, objects } = this.replica
    holdings.unhold(row, keys)
    // One may have been written while a peer was being asked about the others.
    const now = objects.reload(row)
    const staying = dotsOf(now.state.body?.heads.filter(({ value }) => isCopy(now, value)))
    const dots = dotsOf(this.all(row)).filter((dot) => !staying.includes(dot))
    if (dots.length > 0) this.dropped.put(row.id, dots)
  }

  private all(row: Row): Version<Body>[] {
    const { history, identity } = this.replica
    return history.bodies(row).filter(({ device }) => device === identity.device)
  }
}
