import type { Clock } from '../../base/environment.js'
import type { Timers } from '../../base/jobs.js'
import { Signal } from '../../base/signal.js'
import type { DeviceId } from '../../model/ids.js'
import type { Peer } from '../../sync/peer.js'
import { STRANGER_MS, type Peers } from '../../sync/peers.js'

/**
 * This many hang-ups cost no rest, since a device that has not heard of a new member mostly hears within a
 * minute.
 */
const FREE_HANGUPS = 3
const FIRST_REST_MS = 30_000
const LONGEST_REST_MS = 5 * 60_000

/**
 * Dials less often a device that takes this one for a stranger and hangs up, such as one that has left the folder
 * that they shared. The rest between attempts doubles until the device answers with its certificate.
 */
export class RedialBackoff {
  readonly changed = new Signal()
  private readonly counts = new Map<DeviceId, number>()
  private readonly linkedAt = new WeakMap<Peer, number>()

  constructor(
    private readonly clock: Clock,
    private readonly rests: Timers,
    peers: Peers,
    private readonly isWanted: (device: DeviceId) => boolean,
  ) {
    peers.linked.on((peer) => this.linkedAt.set(peer, clock.elapsed()))
    peers.left.on((peer) => this.left(peer))
    peers.identified.on(({ device }) => this.reset(device))
  }

  isResting(device: DeviceId): boolean {
    return this.rests.has(device)
  }

  resetAll(): void {
    for (const device of [...this.counts.keys()]) this.reset(device)
  }

  private reset(device: DeviceId): void {
    if (!this.counts.delete(device) || !this.rests.has(device)) return
    this.rests.cancel(device)
    this.changed.emit()
  }

  /**
   * A device hangs up on a stranger after `STRANGER_MS`. A link that lasted much more or less ended for another
   * reason.
   */
  private left(peer: Peer): void {
    const { device } = peer
    const ms = this.clock.elapsed() - (this.linkedAt.get(peer) ?? Infinity)
    if (peer.certificate || Math.abs(ms - STRANGER_MS) > STRANGER_MS / 2 || !this.isWanted(device)) return
    const count = (this.counts.get(device) ?? 0) + 1
    this.counts.set(device, count)
    if (count <= FREE_HANGUPS) return
    const restMs = Math.min(LONGEST_REST_MS, FIRST_REST_MS * 2 ** (count - FREE_HANGUPS - 1))
    this.rests.once(device, restMs, () => this.changed.emit())
    this.changed.emit()
  }
}
