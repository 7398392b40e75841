import { UserError } from '../../base/errors.js'
import type { Table } from '../../db/database.js'
import { deviceOf } from '../../members/certificates.js'
import type { DeviceId, Hash } from '../../model/ids.js'
import type { Network } from '../../net/network.js'
import type { Peers } from '../../sync/peers.js'
import type { Uses } from '../../tree/replica.js'
import { RedialBackoff } from './redial-backoff.js'
import type { Sharing } from './sharing.js'

/** Opens the network, tells it which devices and topics to look for, and closes it while the device is paused. */
export class Connectivity {
  private readonly switches: Table<boolean>
  private readonly backoff: RedialBackoff
  private network: Network | undefined
  private closing: Promise<unknown> = Promise.resolve()
  private running = false

  constructor(
    private readonly replica: Uses<'identity' | 'stores'>,
    private readonly peers: Peers,
    private readonly sharing: Pick<Sharing, 'invitations' | 'redeemer' | 'dismissals'>,
    private readonly recoveryTopics: () => Hash[],
    private readonly openNetwork: (seed: Buffer) => Network,
  ) {
    this.switches = replica.database.table('switches')
    this.backoff = new RedialBackoff(replica.env.clock, replica.jobs.timers(), peers, (device) =>
      this.wantedPeers().includes(device),
    )
    const signals = [
      this.backoff.changed,
      replica.identity.certificatesChanged,
      replica.stores.changed,
      sharing.invitations.changed,
      sharing.redeemer.changed,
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
    this.backoff.resetAll()
    await this.closing
  }

  async setPaused(paused: boolean): Promise<void> {
    await this.closing
    this.replica.database.transact(() => this.switches.put('paused', paused))
    this.update()
    this.backoff.resetAll()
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
    const { invitations, redeemer, dismissals } = this.sharing
    const known = this.wantedPeers()
    this.network.want({
      peers: known.filter((device) => !this.backoff.isResting(device)),
      awaited: [...dismissals.formerPeers(), ...known.filter((device) => this.backoff.isResting(device))],
      announce: [...invitations.topics(), ...this.recoveryTopics()],
      lookup: redeemer.topics(),
    })
  }

  private wantedPeers(): DeviceId[] {
    return [...this.peers.known().map(deviceOf), ...this.sharing.dismissals.rivals()]
  }
}
