import { setTimeout as sleep } from 'node:timers/promises'
import type { KeyPair } from 'hyperdht'
import type { Log } from '../base/environment.js'
import type { DeviceId } from '../model/ids.js'
import type { Announcement } from './announcements.js'
import type { CarriedLink } from './carried-link.js'
import { ANNOUNCEMENT_GAP_MS, Mdns } from './mdns.js'
import { MAX_OFFERED_HOSTS } from './link-messages.js'
import type { LinkTable } from './link-table.js'
import { TcpUpgrade } from './tcp-upgrade.js'
import { NOTHING, type Interests } from './network.js'
import { isLoopback, isLoopbackOnly, LOOPBACK, type NetworkSettings } from './settings.js'
import type { Locator } from './tags.js'
import { TcpDialler, type Sought } from './tcp-dialler.js'
import { TcpListener, type TcpListenerOwner } from './tcp-listener.js'
import { Retry } from './timing.js'

const ANSWER_WAIT_MS = 2 * ANNOUNCEMENT_GAP_MS

/** Listens for TCP, and dials the addresses that it learns from mDNS, from `--peer`, and from offers on UDP links. */
export class TcpTransport {
  private readonly loopbackOnly: boolean
  private readonly listener: TcpListener
  private readonly dialler: TcpDialler
  private readonly mdns: Mdns | undefined
  private readonly searches: Retry[] = []
  private readonly upgrades = new Map<CarriedLink, TcpUpgrade>()
  private interests = NOTHING
  private searchedMs = 0

  constructor(
    private readonly keyPair: KeyPair,
    settings: NetworkSettings,
    private hosts: readonly string[],
    private readonly links: LinkTable,
    log: Log,
  ) {
    this.loopbackOnly = isLoopbackOnly(settings.bootstrap)
    const ownLocators = (): Locator[] => this.ownLocators()
    const owner: TcpListenerOwner = {
      ownLocators,
      listening: () => this.advertise(),
      called: (stream) => void links.add(stream),
    }
    const address = { host: this.loopbackOnly ? LOOPBACK : '0.0.0.0', port: settings.port }
    this.listener = new TcpListener(address, keyPair, owner, log)
    this.dialler = new TcpDialler(keyPair, links, log)
    if (settings.lan && !this.loopbackOnly) {
      this.mdns = new Mdns(
        { ownLocators, port: () => this.listener.port, heard: (it) => this.heard(it) },
        log,
      )
      this.mdns.use(hosts)
      // A device that arrives announces itself, so the wait between questions may grow long.
      this.searches.push(new Retry(500, 20_000, async () => this.ask()))
    }
    for (const fixed of settings.fixedPeers) {
      if (this.loopbackOnly && !isLoopback(fixed.host)) continue
      this.searches.push(new Retry(250, 5000, () => this.dialler.dial(fixed, this.sought())))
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
    const wanted = new Set(this.interests.peers.flatMap((device) => this.links.get(device) ?? []))
    for (const [link, upgrade] of this.upgrades) {
      if (wanted.has(link)) continue
      this.upgrades.delete(link)
      upgrade.stop()
    }
    const { port } = this.listener
    for (const link of wanted) {
      if (port !== undefined) link.makeOffer({ hosts: this.hosts.slice(0, MAX_OFFERED_HOSTS), port })
      if (!this.upgrades.has(link))
        this.upgrades.set(link, new TcpUpgrade(link, this.dialler, this.loopbackOnly))
      this.upgrades.get(link)?.update()
    }
  }

  /** Searches and announces afresh, because the machine has woken or its addresses have changed. */
  revive(hosts: readonly string[]): void {
    this.hosts = hosts
    this.mdns?.use(hosts)
    this.advertise()
    this.searchNow()
    for (const upgrade of this.upgrades.values()) upgrade.retryNow()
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
    if (missing()) await this.dialler.settled()
  }

  /** Streams that carry links stay open. */
  close(): void {
    this.want(NOTHING)
    for (const search of this.searches) search.stop()
    this.mdns?.close()
    this.dialler.stop()
    this.listener.close()
  }

  private ownLocators(): Locator[] {
    return [this.keyPair.publicKey.toString('hex') as DeviceId, ...this.interests.announce]
  }

  private sought(): Sought {
    const devices = this.interests.peers.filter((device) => this.links.get(device)?.transport !== 'tcp')
    return { devices, topics: this.interests.lookup }
  }

  private advertise(): void {
    this.mdns?.announce()
    this.review()
  }

  private ask(): void {
    const { devices, topics } = this.sought()
    if (devices.length + topics.length > 0) this.mdns?.ask()
  }

  private heard(announcement: Announcement): void {
    const { devices, topics } = this.sought()
    const named = (locator: Locator): boolean => announcement.names(locator)
    const sought = { devices: devices.filter(named), topics: topics.filter(named) }
    void this.dialler.dial(announcement.address, sought)
  }
}
