/**
 * The sync protocol of one device, over whatever links it is handed.
 *
 * - messages.ts lists all that can be said. A `Peer` speaks it over one link, and `Peers` knows who each peer is.
 * - member-exchange.ts spreads member logs.
 * - exchange.ts spreads commits, by push and by pull with knowledge vectors.
 * - collector/ finds out, with Bloom filters, which peers have the content that those commits name.
 * - transfer/ moves that content, chunk by chunk.
 * - reports.ts spreads what each device has, for sync status.
 * - divergence.ts notices devices that differ although they count the same commits.
 */
import type { Replica } from '../tree/replica.js'
import { Announcer } from './collector/announcer.js'
import { Collector } from './collector/collector.js'
import { Divergence } from './divergence.js'
import { Exchange, type SnapshotSource } from './exchange.js'
import { MemberExchange } from './member-exchange.js'
import { Peers } from './peers.js'
import { Reports } from './reports.js'
import { Limiter } from './transfer/limiter.js'
import { Provider } from './transfer/provider.js'

export class Sync {
  readonly peers: Peers
  readonly exchange: Exchange
  readonly collector: Collector
  readonly announcer: Announcer
  readonly provider: Provider
  readonly reports: Reports
  readonly divergence: Divergence

  /** The limits give bytes a second, or 0 for none. */
  constructor(
    replica: Replica,
    snapshots: SnapshotSource,
    limits: { upload: () => number; download: () => number },
  ) {
    const { clock } = replica.env
    this.peers = new Peers(replica)
    this.exchange = new Exchange(replica, this.peers, snapshots)
    new MemberExchange(replica, this.peers, this.exchange)
    this.collector = new Collector(replica, this.peers, this.exchange, new Limiter(clock, limits.download))
    this.announcer = new Announcer(replica, this.peers, this.exchange)
    this.provider = new Provider(replica, this.peers, new Limiter(clock, limits.upload))
    this.reports = new Reports(replica, this.peers, this.exchange)
    this.divergence = new Divergence(replica, this.peers, this.exchange, this.reports)
  }
}
