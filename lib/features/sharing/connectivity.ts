import { UserError } from '../../base/errors.js'
import type { Timers } from '../../base/jobs.js'
import type { Table } from '../../db/database.js'
import { deviceOf } from '../../members/certificates.js'
import type { DeviceId } from '../../model/ids.js'
import type { Network } from '../../net/network.js'
import type { Peer } from '../../sync/peer.js'
import { STRANGER_MS, type Peers } from '../../sync/peers.js'
import type { Uses } from '../../tree/replica.js'
import type { Sharing } from './sharing.js'

/**
 * A device that has not heard of a new member hangs up on it, but usually hears within a minute. So redialling slows
 * down only after this many hang-ups.
 */
const FREE_HANGUPS = 3
const FIRST_REST_MS = 30_000
const LONGEST_REST_MS = 5 * 60_000

/**
 * Opens the network, tells it which devices and topics to look for, and closes it while the device is paused.
 *
 * A device that takes this one for a stranger and hangs up, such as one that has left the folder that they shared,
 * is dialled less often. The rest between attempts doubles until the device answers with its certificate.
 */
export class Connectivity {
  private readonly switches: Table<boolean>
  private readonly hangups = new Map<DeviceId, number>()
  private readonly rests: Timers
  private readonly linkedAt = new WeakMap<Peer, number>()
  private network: Network | undefined
  private closing: Promise<unknown> = Promise.resolve()
  private running = false

  constructor(
    private readonly replica: Uses<'identity' | 'stores'>,
    private readonly peers: Peers,
    private readonly sharing: Pick<Sharing, 'invitations' | 'linking' | 'upkeep'>,
    private readonly openNetwork: (seed: Buffer) => Network,
  ) {
    this.switches = replica.database.table('switches')
    this.rests = replica.jobs.timers()
    peers.linked.on((peer) => this.linkedAt.set(peer, replica.env.clock.elapsed()))
    peers.left.on((peer) => this.noteHangup(peer))
    peers.identified.on(({ device }) => this.forgetHangups([device]))
    const signals = [
      replica.identity.certificatesChanged,
      replica.stores.changed,
      sharing.invitations.changed,
    ]
    for (const signal of signals) signal.on(() => this.update())
  }

  get paused(): boolean {
    return this.switches.get('paused') ?? false
  }

  requireOnline(): void {
    if (this.paused) throw new UserError('This device is paused, so it cannot reach others. Run: bbfs resume')
  }

  start(): void {
    this.running = true
    this.update()
  }

  async stop(): Promise<void> {
    this.running = false
    this.update()
    this.forgetHangups([...this.hangups.keys()])
    await this.closing
  }

  async setPaused(paused: boolean): Promise<void> {
    await this.closing
    this.replica.database.transact(() => this.switches.put('paused', paused))
    this.update()
    this.forgetHangups([...this.hangups.keys()])
    await this.closing
  }

  /** Resolves once every known device has been reached or tried. */
  async tried(): Promise<void> {
    await this.network?.tried()
  }

  private update(): void {
    if (!this.running || this.paused) {
      const { network } = this
      this.network = undefined
      this.peers.closeAll()
      if (network)
        this.closing = network.close().catch((error: unknown) => this.replica.env.log.warn('closing', error))
      return
    }
    if (!this.network) {
      const network = (this.network = this.openNetwork(this.replica.identity.seed))
      network.onLink((link) => (this.network === network ? this.peers.accept(link) : link.close()))
      network.onOtherVersion?.((device, theirs, ours) =>
        this.peers.noteVersion(device, 'link protocol', theirs, ours),
      )
    }
    const { invitations, linking } = this.sharing
    const { called: known, former } = this.wantedPeers()
    this.network.want({
      peers: known.filter((device) => !this.rests.has(device)),
      awaited: [...former, ...known.filter((device) => this.rests.has(device))],
      announce: [...invitations.topics(), ...linking.recoveryTopics()],
      lookup: invitations.soughtTopics(),
    })
  }

  /** The devices to call, and those that are only answered. */
  private wantedPeers(): { called: DeviceId[]; former: DeviceId[] } {
    const { upkeep } = this.sharing
    const others = this.replica.identity.others()
    const known = new Set(this.peers.known(false, others).map(deviceOf))
    const strangers = others.filter((it) => !it.dormant && !known.has(deviceOf(it)))
    return {
      called: [...known, ...upkeep.possibleRemovers(strangers)],
      former: upkeep.formerPeers(strangers),
    }
  }

  /**
   * Counts a closed link as a hang-up if it lasted about `STRANGER_MS`, which is when a device hangs up on a stranger.
   * After too many hang-ups, the device is not dialled for a while.
   */
  private noteHangup(peer: Peer): void {
    const { device } = peer
    const ms = this.replica.env.clock.elapsed() - (this.linkedAt.get(peer) ?? Infinity)
    if (
      peer.certificate ||
      Math.abs(ms - STRANGER_MS) > STRANGER_MS / 2 ||
      !this.wantedPeers().called.includes(device)
    )
      return
    const count = (this.hangups.get(device) ?? 0) + 1
    this.hangups.set(device, count)
    if (count <= FREE_HANGUPS) return
    const restMs = Math.min(LONGEST_REST_MS, FIRST_REST_MS * 2 ** (count - FREE_HANGUPS - 1))
    this.rests.once(device, restMs, () => this.update())
    this.update()
  }

  private forgetHangups(devices: readonly DeviceId[]): void {
    for (const device of devices) {
      if (!this.hangups.delete(device) || !this.rests.has(device)) continue
      this.rests.cancel(device)
      this.update()
    }
  }
}
