/**
 * Keeps at most one link to each device, however many streams lead there and whoever dialled them.
 *
 * Each end's first message on a stream is a greeting, with a version and an epoch. The epoch is a random value that
 * the sender keeps for that device until it loses the link, so the two epochs together name a link. A stream with the
 * same pair becomes another carrier of that link. A new epoch means that the other end has lost the link, as after a
 * restart, so the link is replaced here too without waiting for it to time out.
 */
import { createHash, randomBytes } from 'node:crypto'
import type { SecretStream } from 'hyperdht'
import type { Log } from '../base/environment.js'
import type { DeviceId } from '../model/ids.js'
import { CarriedLink, Carrier, type LinkOwner } from './carried-link.js'
import type { NoiseSocket } from './noise-socket.js'

const GREETING_VERSION = 2
const GREETING_LIMIT_MS = 10_000
const EPOCH_BYTES = 16
const EPOCHS_REMEMBERED = 8
export const MAX_STRANGERS = 16

export interface LinkTableOwner {
  isWanted(device: DeviceId): boolean
  linked(link: CarriedLink): void
  /** The link has another transport, or an offer has come. */
  changed(): void
  unlinked(link: CarriedLink): void
  otherVersion(device: DeviceId, theirs: number, ours: number): void
}

interface Contact {
  readonly epoch: Buffer
  /** The other end's epochs, the present one last. A delayed greeting with an earlier one is turned down. */
  remoteEpochs: Buffer[]
  link?: CarriedLink
}

export class LinkTable {
  private readonly contacts = new Map<DeviceId, Contact>()
  private readonly carriers = new Set<Carrier>()
  /** The carriers whose greeting has not come yet, oldest first. */
  private readonly ungreeted = new Set<Carrier>()

  constructor(
    private readonly self: DeviceId,
    private readonly owner: LinkTableOwner,
    private readonly log: Log,
  ) {}

  get(device: DeviceId): CarriedLink | undefined {
    return this.contacts.get(device)?.link
  }

  all(): CarriedLink[] {
    return [...this.contacts.values()].flatMap(({ link }) => link ?? [])
  }

  /** Takes over an open stream. Resolves once it carries a link or has been turned down. */
  add(stream: SecretStream | NoiseSocket): Promise<void> {
    const carrier = new Carrier(stream)
    const contact = this.contacts.get(carrier.remote) ?? { epoch: randomBytes(EPOCH_BYTES), remoteEpochs: [] }
    this.contacts.set(carrier.remote, contact)
    this.carriers.add(carrier)
    void carrier.gone.then(() => this.carriers.delete(carrier))
    this.ungreeted.add(carrier)
    carrier.send(Buffer.of(GREETING_VERSION), contact.epoch)
    return new Promise((resolve) => {
      const timer = setTimeout(() => carrier.close(), GREETING_LIMIT_MS)
      const settle = (): void => {
        clearTimeout(timer)
        this.ungreeted.delete(carrier)
        const awaited = [...this.ungreeted].some(({ remote }) => remote === carrier.remote)
        if (!awaited && !this.get(carrier.remote)) this.contacts.delete(carrier.remote)
        resolve()
      }
      carrier.listen({
        message: (greeting) => {
          try {
            this.greeted(carrier, contact, greeting)
          } catch (error) {
            this.log.warn(`Could not take up a link to ${carrier.remote}`, error)
            carrier.close()
          }
          settle()
        },
        drained() {},
        lost: settle,
      })
      this.limitStrangers([...this.ungreeted])
    })
  }

  /** After a sleep or a change of address, streams may be dead. Each must now show soon that it is not. */
  expectTraffic(): void {
    for (const carrier of this.carriers) carrier.expectTraffic()
  }

  /** Resolves once the streams have gone. */
  async closeAll(): Promise<void> {
    for (const closable of [...this.all(), ...this.ungreeted]) closable.close()
    await Promise.all([...this.carriers].map(({ gone }) => gone))
  }

  private greeted(carrier: Carrier, contact: Contact, greeting: Buffer): void {
    const { remote } = carrier
    const [version = GREETING_VERSION] = greeting
    if (version !== GREETING_VERSION) {
      this.owner.otherVersion(remote, version, GREETING_VERSION)
      this.log.warn(`${remote} speaks another version of the protocol. Upgrade bbfs on both devices.`)
      return carrier.close()
    }
    if (greeting.length !== 1 + EPOCH_BYTES) return carrier.close()
    // If the link was lost while this stream waited, the epoch that this end sent on it is out of date.
    if (this.contacts.get(remote) !== contact || remote === this.self) return carrier.close()
    const epoch = Buffer.from(greeting.subarray(1))
    const earlier = contact.link
    if (earlier && contact.remoteEpochs.at(-1)?.equals(epoch)) return earlier.attach(carrier)
    if (contact.remoteEpochs.some((seen) => seen.equals(epoch))) return carrier.close()

    contact.remoteEpochs = [...contact.remoteEpochs, epoch].slice(-EPOCHS_REMEMBERED)
    const owner: LinkOwner = {
      closesSpares: this.self > remote,
      changed: () => this.owner.changed(),
      closed: () => {
        if (contact.link === link) this.contacts.delete(remote)
        this.owner.unlinked(link)
      },
    }
    const binding = bindingOf([this.self, contact.epoch], [remote, epoch])
    const link = (contact.link = new CarriedLink(carrier, binding, owner, this.log))
    earlier?.close()
    this.limitStrangers(this.all())
    this.owner.linked(link)
  }

  /** Closes the oldest strangers beyond the limit, so that idle ones cannot shut out someone who holds a code. */
  private limitStrangers(candidates: readonly (Carrier | CarriedLink)[]): void {
    const strangers = candidates.filter(({ remote }) => !this.owner.isWanted(remote))
    for (const stranger of strangers.slice(0, -MAX_STRANGERS)) stranger.close()
  }
}

/** The binding covers both proven keys, so a device in the middle cannot give its two links one binding. */
function bindingOf(...ends: [DeviceId, Buffer][]): Buffer {
  const hash = createHash('sha256').update('bbfs link\0')
  for (const [device, epoch] of ends.sort(([a], [b]) => (a < b ? -1 : 1))) hash.update(device).update(epoch)
  return hash.digest()
}
