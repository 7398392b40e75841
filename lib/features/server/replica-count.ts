import { count } from '../../base/count.js'
import type { DeviceId } from '../../model/ids.js'
import type { Sync } from '../../sync/sync.js'
import type { Uses } from '../../tree/replica.js'
import { lackingBranches, type Row } from '../../tree/rows.js'
import type { FarmStatus } from '../status/results.js'

/** What each other server says that it lacks, by store and server; true where it lacks too much to list. */
type Lacks = ReadonlyMap<string, ReadonlySet<string> | true>

/** Tells which files are on fewer servers than they should be. */
export class ReplicaCount {
  private underReplicated = 0

  constructor(
    private readonly replica: Uses<'identity' | 'stores' | 'placement' | 'localContent'>,
    private readonly sync: Pick<Sync, 'peers' | 'reports'>,
  ) {}

  /** Takes the number of under-replicated files that a pass over all files has found. */
  record(underReplicated: number): void {
    this.underReplicated = underReplicated
  }

  status(): FarmStatus {
    const { identity, placement } = this.replica
    const servers = placement.servers.map((id) => ({
      id,
      name: identity.nameOf(id),
      connected: this.isUp(id),
    }))
    return { replicas: placement.copies, servers, underReplicated: this.underReplicated }
  }

  problems(): string[] {
    const { servers, replicas, copies } = this.replica.placement
    const down = servers.filter((id) => !this.isUp(id)).map((id) => this.replica.identity.nameOf(id))
    const files = `${count(this.underReplicated, 'file')} on fewer than ${count(copies, 'server')}`
    return [
      ...(this.underReplicated > 0
        ? [`Under-replicated: ${files}${down.length > 0 ? `. Offline: ${down.join(', ')}` : ''}`]
        : []),
      ...(replicas > servers.length
        ? [`replicas is ${replicas}, and the farm has ${count(servers.length, 'server')}`]
        : []),
    ]
  }

  lacks(): Lacks {
    const { stores, identity, placement } = this.replica
    const lacks = new Map<string, Set<string> | true>()
    for (const store of stores.all()) {
      for (const server of placement.servers.filter((id) => id !== identity.device)) {
        const report = this.sync.reports.of(store, server)
        if (!report || report.missingCount > report.missing.length)
          lacks.set(`${store.number} ${server}`, true)
        else if (report.missingCount > 0) lacks.set(`${store.number} ${server}`, new Set(report.missing))
      }
    }
    return lacks
  }

  /** Whether every server is connected and has all the files assigned to it. */
  isComplete(lacks: Lacks): boolean {
    const { stores, localContent, placement } = this.replica
    return (
      placement.servers.every((id) => this.isUp(id)) &&
      stores.all().every(({ number }) => localContent.queue.length(number) === 0) &&
      lacks.size === 0
    )
  }

  isUnderReplicated(row: Row, lacks: Lacks): boolean {
    return this.replica.placement.keepers(row).some((server) => {
      if (server === this.replica.identity.device) return lackingBranches(row).length > 0
      const lacking = lacks.get(`${row.store} ${server}`)
      return !this.isUp(server) || lacking === true || !!lacking?.has(row.id)
    })
  }

  private isUp(server: DeviceId): boolean {
    return server === this.replica.identity.device || !!this.sync.peers.get(server)
  }
}
