import type { Replica } from '../replica/replica.js'
import { Announcer } from './announcer.js'
import { Collector } from './collector.js'
import { Exchange } from './exchange.js'
import { Peers } from './peers.js'
import { Provider } from './provider.js'

/** The sync protocol of one device, over whatever links it is handed. */
export class Sync {
  readonly peers: Peers
  readonly exchange: Exchange
  readonly collector: Collector
  readonly announcer: Announcer
  readonly provider: Provider

  constructor(replica: Replica) {
    this.peers = new Peers(replica)
    this.exchange = new Exchange(replica, this.peers)
    this.collector = new Collector(replica, this.peers, this.exchange)
    this.announcer = new Announcer(replica, this.peers, this.exchange)
    this.provider = new Provider(replica, this.peers)
  }

  stop(): void {
    this.peers.closeAll()
    this.exchange.stop()
    this.collector.stop()
    this.announcer.stop()
  }
}
