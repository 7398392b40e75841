import { UserError } from '../../base/errors.js'
import { deviceOf } from '../../members/certificates.js'
import { extendedOf } from '../../model/branches.js'
import { kindOf, type DeviceId, type Name } from '../../model/ids.js'
import { keepersOf } from '../../model/placement.js'
import type { Peers } from '../../sync/peers.js'
import type { Replica } from '../../tree/replica.js'
import type { Row } from '../../tree/rows.js'

/** An attribute of the farm's root folder, so it reaches every server like any other change. */
const REPLICAS = 'user.bbfs.replicas' as Name

/** Which servers of a farm are to keep which files. */
export class Placement {
  servers: readonly DeviceId[] = []
  /** The setting, with 0 for all servers. */
  replicas = 0
  /** Rises with each change, so that one which is soon undone still counts. */
  epoch = 0
  private description = ''

  constructor(
    private readonly replica: Replica,
    private readonly peers: Peers,
  ) {}

  /** How many servers are to keep each file. */
  get copies(): number {
    return Math.min(this.replicas || Infinity, this.servers.length)
  }

  keepers(row: Row): readonly DeviceId[] {
    return keepersOf(row.id, this.servers, this.replicas)
  }

  isOwn(row: Row): boolean {
    return kindOf(row.id) !== 'file' || this.keepers(row).includes(this.replica.identity.device)
  }

  setReplicas(text: string): void {
    const { author, objects, database } = this.replica
    const value = /^(all|default)$/i.test(text.trim()) ? '0' : text.trim()
    if (!/^\d{1,4}$/.test(value))
      throw new UserError(`"${text}" will not do for replicas. Give a number, such as 2, or "all".`)
    database.transact(() => author.write(objects.rootFolder(), { extended: [{ name: REPLICAS, value }] }))
  }

  /** Call whenever the servers or the setting may have changed. */
  update(): void {
    const { identity, objects } = this.replica
    this.servers = [identity.device, ...this.peers.siblings().map(deviceOf)].sort()
    this.replicas =
      Number(extendedOf(objects.rootFolder().state).find(({ name }) => name === REPLICAS)?.value) || 0
    const description = `${this.copies} ${this.servers.join()}`
    if (description !== this.description) this.epoch++
    this.description = description
  }
}
