/**
 * At most one link to each device, with both ends choosing the same one.
 *
 * Each end's first frame is a greeting: a version, and an epoch that changes whenever that device starts or
 * loses a link. A second link with a new epoch means that the first is dead, though it has not timed out
 * here yet. With the same epoch both devices dialled at once, and the greater key's call stands.
 */
import { randomBytes } from 'node:crypto'
import type { SecretStream } from 'hyperdht'
import type { Log } from '../model/environment.js'
import type { DeviceId } from '../model/ids.js'
import type { Link } from './network.js'
import { StreamLink } from './stream-link.js'

const GREETING_VERSION = 1
const EPOCH_BYTES = 8
export const MAX_STRANGERS = 16

export interface LinkTableOwner {
  isWanted(device: DeviceId): boolean
  linked(link: Link): void
}

export class LinkTable {
  private readonly current = new Map<DeviceId, { link: StreamLink; epoch: Buffer }>()
  /** Oldest first, with those that have not greeted yet. */
  private readonly all = new Set<StreamLink>()
  private epoch = randomBytes(EPOCH_BYTES)

  constructor(
    private readonly owner: LinkTableOwner,
    private readonly log: Log,
  ) {}

  get(device: DeviceId): StreamLink | undefined {
    return this.current.get(device)?.link
  }

  isEmpty(): boolean {
    return this.current.size === 0
  }

  /** Takes over an open stream. Resolves once it has become a link or been turned down. */
  add(stream: SecretStream, transport: string): Promise<void> {
    const link = new StreamLink(stream, transport, this.log)
    this.all.add(link)
    void link.gone.then(() => this.all.delete(link))
    this.limitStrangers()
    link.send(Buffer.concat([Buffer.of(GREETING_VERSION), this.epoch]))
    return new Promise((resolve) => {
      link.listen({
        frame: (greeting) => {
          this.greeted(link, greeting)
          resolve()
        },
        closed: resolve,
      })
    })
  }

  /** Resolves once the links have gone. */
  async closeAll(): Promise<void> {
    const links = [...this.all]
    for (const link of links) link.close()
    await Promise.all(links.map((link) => link.gone))
  }

  private greeted(link: StreamLink, greeting: Buffer): void {
    if (greeting[0] !== GREETING_VERSION) {
      this.log.warn(`${link.remote} speaks another version of the protocol. Upgrade bbfs on both devices.`)
      return link.close()
    }
    const epoch = Buffer.from(greeting.subarray(1, 1 + EPOCH_BYTES))
    const earlier = this.current.get(link.remote)
    if (earlier?.epoch.equals(epoch) && earlier.link.dialledByGreater && !link.dialledByGreater) {
      return link.close()
    }
    this.current.set(link.remote, { link, epoch })
    earlier?.link.close()
    void link.gone.then(() => {
      if (this.get(link.remote) !== link) return
      this.current.delete(link.remote)
      this.epoch = randomBytes(EPOCH_BYTES)
    })
    // No later frame is a greeting, whether or not the owner listens.
    link.listen({ frame() {}, closed() {} })
    this.owner.linked(link)
  }

  /** The oldest give way, so that idle strangers cannot shut out someone who holds a code. */
  private limitStrangers(): void {
    const strangers = [...this.all].filter((link) => !this.owner.isWanted(link.remote))
    for (const link of strangers.slice(0, -MAX_STRANGERS)) link.close()
  }
}
