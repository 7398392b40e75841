import type { Database, Table } from '../db/database.js'
import { keyOf } from '../log/keys.js'
import { kindOf, type DeviceId } from '../model/ids.js'
import { keepersOf } from '../model/placement.js'
import type { Row } from './rows.js'

/**
 * Says which servers of a farm are to keep which files. Only a Team Server calls `update`. Any other device counts
 * as a farm of one, so every file is assigned to it.
 */
export class Placement {
  servers: readonly DeviceId[]
  /** The `replicas` setting, in which 0 means all servers. */
  replicas = 0
  /** A number that rises with each change of placement, so that even a change that was soon undone is noticed. */
  epoch = 1
  private readonly released: Table<true>

  constructor(
    database: Database,
    private readonly device: DeviceId,
  ) {
    this.servers = [device]
    this.released = database.table('released')
  }

  /** How many servers are to keep each file. */
  get copies(): number {
    return Math.min(this.replicas || Infinity, this.servers.length)
  }

  update(otherServers: readonly DeviceId[], replicas: number): void {
    const { copies, servers } = this
    this.servers = [this.device, ...otherServers].sort()
    this.replicas = replicas
    if (this.copies !== copies || this.servers.join() !== servers.join()) this.epoch++
  }

  keepers(row: Row): readonly DeviceId[] {
    return keepersOf(row.id, this.servers, this.replicas)
  }

  isAssignedHere(row: Row): boolean {
    return kindOf(row.id) !== 'file' || this.keepers(row).includes(this.device)
  }

  /** Whether this server has handed the file over to others, and has given up its content. */
  isReleased(row: Row): boolean {
    return !!this.released.get(keyOf(row))
  }

  setReleased(row: Row, released: boolean): void {
    if (released) this.released.put(keyOf(row), true)
    else this.released.delete(keyOf(row))
  }
}
