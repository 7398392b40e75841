import { networkInterfaces } from 'node:os'
import { LOOPBACK } from './settings.js'

const LOOK_INTERVAL_MS = 2000
/** A longer gap between two looks means that the machine slept or the process was stopped. */
const SLEEP_MS = 3 * LOOK_INTERVAL_MS

/** Notices when this machine's addresses change, and when it wakes. */
export class AddressWatcher {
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
