import { networkInterfaces } from 'node:os'
import { setTimeout as sleep } from 'node:timers/promises'
import type { KeyPair } from 'hyperdht'
import type { Log } from '../base/environment.js'
import type { DeviceId } from '../model/ids.js'
import type { CarriedLink } from './carried-link.js'
import { MAX_OFFERED_HOSTS } from './link-messages.js'
import type { LinkTable } from './link-table.js'
import { ANNOUNCEMENT_GAP_MS, Mdns } from './mdns.js'
import { NOTHING, type Interests } from './network.js'
import { isLoopback, isLoopbackOnly, LOOPBACK, type Address, type NetworkSettings } from './settings.js'
import { TcpEndpoint, type Locator, type Sought } from './tcp-endpoint.js'
import { Retry, runOnly } from './timing.js'

const ANSWER_WAIT_MS = 2 * ANNOUNCEMENT_GAP_MS
const LONGEST_UPGRADE_WAIT_MS = 300_000
/** If TCP breaks sooner than this, redialling keeps its slow pace, since each break can stall the link. */
const STEADY_MS = 60_000
const LOOK_INTERVAL_MS = 2000
/** A longer gap between two looks means that the machine slept or the process was stopped. */
const SLEEP_MS = 3 * LOOK_INTERVAL_MS

/** Listens for TCP, and dials the addresses that it learns from mDNS, from `--peer`, and from offers on UDP links. */
export class TcpTransport {
  private readonly loopbackOnly: boolean
  private readonly addresses: AddressWatcher
  private readonly endpoint: TcpEndpoint
  private readonly mdns: Mdns | undefined
  private readonly searches: Retry[] = []
  private readonly upgrades = new Map<CarriedLink, TcpUpgrade>()
  private interests = NOTHING
  private searchedMs = 0

  constructor(
    keyPair: KeyPair,
    settings: NetworkSettings,
    private readonly links: LinkTable,
    /** Called when the machine has woken or its addresses have changed. */
    private readonly onRevived: () => void,
    log: Log,
  ) {
    this.loopbackOnly = isLoopbackOnly(settings.bootstrap)
    this.addresses = new AddressWatcher(this.loopbackOnly, (disrupted) => this.revive(disrupted))
    const ownLocators = (): Locator[] => [
      keyPair.publicKey.toString('hex') as DeviceId,
      ...this.interests.announce,
    ]
    const listening = (): void => this.advertise()
    const address = { host: this.loopbackOnly ? LOOPBACK : '0.0.0.0', port: settings.port }
    this.endpoint = new TcpEndpoint(address, keyPair, links, { ownLocators, listening }, log)
    if (settings.lan && !this.loopbackOnly) {
      const port = (): number | undefined => this.endpoint.port
      this.mdns = new Mdns({ ownLocators, port, heard: (address, has) => this.heard(address, has) }, log)
      this.mdns.use(this.addresses.hosts)
      // A device that arrives announces itself, so the wait between questions may grow long.
      const ask = async (): Promise<void> => {
        const { devices, topics } = this.sought()
        if (devices.length + topics.length > 0) this.mdns?.ask()
      }
      this.searches.push(new Retry(500, 20_000, ask))
    }
    for (const fixed of settings.fixedPeers) {
      if (this.loopbackOnly && !isLoopback(fixed.host)) continue
      this.searches.push(new Retry(250, 5000, () => this.endpoint.dial(fixed, this.sought())))
    }
  }

  want(interests: Interests): void {
    const before = this.interests
    this.interests = interests
    const grew = (list: keyof Interests): boolean =>
      interests[list].some((locator: Locator) => !(before[list] as readonly Locator[]).includes(locator))
    if (grew('announce')) this.mdns?.announce()
    if (grew('peers') || grew('lookup')) this.searchNow()
    this.review()
  }

  /** Call it when a link has come, gone or changed. Only wanted peers get offers, or have theirs taken up. */
  review(): void {
    const wanted = this.interests.peers.flatMap((device) => this.links.get(device) ?? [])
    const start = (link: CarriedLink): TcpUpgrade => new TcpUpgrade(link, this.endpoint, this.loopbackOnly)
    runOnly(this.upgrades, wanted, start, ({ retry }) => retry.stop())
    const { port } = this.endpoint
    for (const [link, upgrade] of this.upgrades) {
      if (port !== undefined)
        link.makeOffer({ hosts: this.addresses.hosts.slice(0, MAX_OFFERED_HOSTS), port })
      upgrade.update()
    }
  }

  searchNow(): void {
    this.searchedMs = performance.now()
    for (const search of this.searches) search.reset()
  }

  async tried(): Promise<void> {
    if (this.searches.length === 0) return
    const missing = (): boolean => this.interests.peers.some((device) => !this.links.get(device))
    // mDNS cannot tell when the last answer has come, so answers are given a fixed time.
    while (missing() && performance.now() - this.searchedMs < ANSWER_WAIT_MS) await sleep(20)
    if (missing()) await this.endpoint.settled()
  }

  /** Streams that carry links stay open. */
  close(): void {
    this.addresses.close()
    this.want(NOTHING)
    for (const search of this.searches) search.stop()
    this.mdns?.close()
    this.endpoint.close()
  }

  private revive(disrupted: boolean): void {
    if (disrupted) this.links.expectTraffic()
    this.mdns?.use(this.addresses.hosts)
    this.advertise()
    this.searchNow()
    for (const { retry } of this.upgrades.values()) retry.reset()
    this.onRevived()
  }

  private sought(): Sought {
    const devices = this.interests.peers.filter((device) => this.links.get(device)?.transport !== 'tcp')
    return { devices, topics: this.interests.lookup }
  }

  private advertise(): void {
    this.mdns?.announce()
    this.review()
  }

  private heard(address: Address, has: (locator: Locator) => boolean): void {
    const { devices, topics } = this.sought()
    void this.endpoint.dial(address, { devices: devices.filter(has), topics: topics.filter(has) })
  }
}

/** Keeps trying to move one link to TCP. Both ends try, as a firewall may let only one of them through. */
class TcpUpgrade {
  readonly retry = new Retry(500, LONGEST_UPGRADE_WAIT_MS, () => this.dial())
  private offered = ''
  private movedMs: number | undefined

  constructor(
    private readonly link: CarriedLink,
    private readonly endpoint: TcpEndpoint,
    private readonly loopbackOnly: boolean,
  ) {}

  /** Call it when the link's transport or offer may have changed. */
  update(): void {
    const offered = JSON.stringify(this.link.offer ?? null)
    const steady = performance.now() - (this.movedMs ?? Infinity) > STEADY_MS
    this.movedMs = this.link.transport === 'tcp' ? (this.movedMs ?? performance.now()) : undefined
    if (offered !== this.offered || (steady && this.link.transport !== 'tcp')) this.retry.reset()
    this.offered = offered
  }

  private async dial(): Promise<void> {
    const { offer, udpHost, remote, transport } = this.link
    if (transport === 'tcp' || !offer || udpHost === undefined) return
    // An offered loopback address would lead to this machine. The UDP address is tried in case its port is forwarded.
    const hosts = [udpHost, ...offer.hosts.filter((host) => !isLoopback(host))]
    const allowed = this.loopbackOnly ? hosts.filter(isLoopback) : hosts
    const sought = { devices: [remote], topics: [] }
    await Promise.all(allowed.map((host) => this.endpoint.dial({ host, port: offer.port }, sought)))
  }
}

/** Notices when this machine's addresses change, and when it wakes. */
class AddressWatcher {
  /** IPv4 addresses of the interfaces that are up. Loopback if there is no other, or no other is allowed. */
  hosts: readonly string[] = [LOOPBACK]

  private readonly timer = setInterval(() => this.look(), LOOK_INTERVAL_MS)
  /** Wall time, because the steady clock stands still while the machine sleeps. */
  private lookedMs = Date.now()

  /** `disrupted` says that open connections may be dead. */
  constructor(
    private readonly loopbackOnly: boolean,
    private readonly changed: (disrupted: boolean) => void,
  ) {
    this.hosts = this.findHosts()
  }

  close(): void {
    clearInterval(this.timer)
  }

  private look(): void {
    const slept = Date.now() - this.lookedMs > SLEEP_MS
    this.lookedMs = Date.now()
    const before = this.hosts
    this.hosts = this.findHosts()
    const disrupted = slept || before.some((host) => !this.hosts.includes(host))
    if (disrupted || this.hosts.length !== before.length) this.changed(disrupted)
  }

  private findHosts(): readonly string[] {
    if (this.loopbackOnly) return [LOOPBACK]
    try {
      const hosts = Object.values(networkInterfaces())
        .flatMap((addresses) => addresses ?? [])
        .filter(({ family, internal }) => family === 'IPv4' && !internal)
        .map(({ address }) => address)
      return hosts.length > 0 ? hosts : [LOOPBACK]
    } catch {
      // Listing needs a netlink socket, which a sandbox or a shortage of descriptors can deny.
      return this.hosts
    }
  }
}
