import type { Call } from '../../base/call.js'
import type { Clock } from '../../base/environment.js'
import { UserError } from '../../base/errors.js'
import { Signal } from '../../base/signal.js'
import type { Identity } from '../../log/identity.js'
import type { Certificate } from '../../members/certificates.js'
import type { Hash } from '../../model/ids.js'
import type { Verdict } from '../../sync/messages.js'
import type { Peer } from '../../sync/peer.js'
import type { Peers } from '../../sync/peers.js'
import type { Code } from './codes.js'
import { proofOf, sameProof, topicOf, type Grant, type Invitations } from './invitations.js'

/** What a code granted, with the certificate of the device that made it. */
type Redeemed = Grant & { readonly certificate: Certificate }

/** This device's clock may be wrong, so a code that looks expired still gets a short try. */
const EXPIRED_TRY_MS = 4000

const REFUSALS: Record<Exclude<Verdict, 'open'>, string> = {
  used: 'This code has been used already, and each works only once. Ask for a new one.',
  expired: 'This code has expired. Ask for a new one.',
  withdrawn:
    'This code is no longer good: it was used, or its maker may no longer invite. Ask for a new one.',
  unknown: 'The other device no longer knows this code. Ask for a new one.',
}

/** Finds the device that gave out a code, and trades the code for what it grants. */
export class Redeemer {
  readonly changed = new Signal()
  private readonly sought: Hash[] = []

  constructor(
    private readonly identity: Identity,
    private readonly clock: Clock,
    private readonly peers: Peers,
    private readonly invitations: Invitations,
  ) {}

  topics(): Hash[] {
    return [...new Set(this.sought)]
  }

  async redeem(code: Code, timeoutMs: number, call: Call): Promise<Redeemed> {
    if (this.invitations.isOwn(code)) {
      throw new UserError('This code was made on this device. Enter it on the other one.')
    }
    const host = await this.findHost(code, timeoutMs, call)
    const proof = proofOf(code.secret, 'guest', host)
    const { verdict, certificate, ...grant } = await host
      .request('redeem', { proof, certificate: this.identity.certificate })
      .catch(() => {
        throw new UserError('The connection to the other device broke. Try the same code again.')
      })
    if (verdict !== 'open' || !certificate)
      throw new UserError(REFUSALS[verdict === 'open' ? 'unknown' : verdict])
    this.peers.greeted(host, certificate)
    return { ...grant, certificate }
  }

  /**
   * Calls `ask` on each connected device, and on each that is found under `topic`, until one gives an answer. After
   * `timeoutMs` it fails with the message from `whyNot`.
   */
  async seek<Answer>(
    topic: Hash,
    timeoutMs: number,
    call: Call,
    ask: (peer: Peer) => Promise<Answer | undefined>,
    whyNot: () => string,
  ): Promise<Answer> {
    const stops: (() => void)[] = []
    // A device of another version cannot prove that it is the one sought, so the search goes on.
    const mismatches = new Set<string>()
    const mention = (sentence: string): void => {
      if (!mismatches.has(sentence)) call.progress(sentence)
      mismatches.add(sentence)
    }
    this.sought.push(topic)
    this.changed.emit()
    try {
      return await new Promise<Answer>((resolve, reject) => {
        const tryPeer = (peer: Peer): void => {
          if (peer.mismatch) mention(peer.mismatch)
          ask(peer).then(
            (answer) => answer !== undefined && resolve(answer),
            (error: unknown) => error instanceof UserError && reject(error),
          )
        }
        const abort = (): void => reject(new UserError('Stopped.'))
        call.signal.addEventListener('abort', abort)
        stops.push(
          () => call.signal.removeEventListener('abort', abort),
          this.peers.linked.on(tryPeer),
          this.peers.misunderstood.on(mention),
          this.clock.after(timeoutMs, () => reject(new UserError([whyNot(), ...mismatches].join('\n')))),
        )
        this.peers.all().forEach(tryPeer)
      })
    } finally {
      for (const stop of stops) stop()
      this.sought.splice(this.sought.indexOf(topic), 1)
      this.changed.emit()
    }
  }

  private findHost(code: Code, timeoutMs: number, call: Call): Promise<Peer> {
    const isExpired = (): boolean => code.expiresMs <= this.clock.now()
    const proveCode = async (peer: Peer): Promise<Peer | undefined> => {
      const ours = proofOf(code.secret, 'guest', peer)
      const { proof, verdict } = await peer.request('proveCode', { proof: ours })
      if (!proof || !sameProof(proof, proofOf(code.secret, 'host', peer))) return undefined
      if (verdict !== 'open') throw new UserError(REFUSALS[verdict])
      return peer
    }
    const absent =
      'The device that made this code did not answer. Check that it is running, online and not paused, ' +
      'and that both use the same --bootstrap. Then try again.'
    call.progress('Waiting for the device that made the code. It must be running and online.')
    const ms = isExpired() ? Math.min(timeoutMs, EXPIRED_TRY_MS) : timeoutMs
    return this.seek(topicOf(code.secret), ms, call, proveCode, () =>
      isExpired() ? REFUSALS.expired : absent,
    )
  }
}
