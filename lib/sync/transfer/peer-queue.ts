import type { Wanted } from '../../content/content-store.js'
import type { Store } from '../../log/stores.js'
import type { DeviceId } from '../../model/ids.js'
import type { Peer } from '../peer.js'
import type { StallWatch } from './stall-watch.js'

export interface Outcome {
  readonly device: DeviceId
  readonly result: 'arrived' | 'nack' | 'lost' | Error
}

export interface Task extends Wanted {
  readonly store: Store
  readonly queue: PeerQueue
  readonly done: Promise<Outcome>
  /** Only the first call counts. `device` is the queue's, unless another has brought the chunk. */
  finish(result: Outcome['result'], device?: DeviceId): void
  /** It was made to take over another queue's task. */
  readonly isCopy: boolean
  sent: boolean
  /** The queue that was last asked to take the chunk over. */
  helper?: PeerQueue
}

/** The work given to one peer. */
export interface PeerQueue {
  readonly peer: Peer
  readonly watch: StallWatch
  readonly unfinished: Set<Task>
  waiting: Task[]
  /** Bytes waiting or on their way. */
  load: number
  sentBytes: number
  bytesPerMs: number
  /** The most to ask for in one request. */
  requestBytes: number
  /** The least time that a request has taken since the queue was last idle. */
  roundTripMs: number
  lastReply: number
}
