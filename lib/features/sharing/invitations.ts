import { createHmac, timingSafeEqual } from 'node:crypto'
import type { Call } from '../../base/call.js'
import { UserError } from '../../base/errors.js'
import type { Timers } from '../../base/jobs.js'
import { Signal } from '../../base/signal.js'
import { scan, type Table } from '../../db/database.js'
import type { Role } from '../../members/access.js'
import type { Certificate } from '../../members/certificates.js'
import type { DeviceId, Hash, Name, StoreId } from '../../model/ids.js'
import type { Requests, Verdict } from '../../sync/messages.js'
import type { Peer } from '../../sync/peer.js'
import type { Peers } from '../../sync/peers.js'
import type { Uses } from '../../tree/replica.js'
import { newCode, type Code, type CodeKind } from './codes.js'

export interface Invitation {
  readonly kind: CodeKind
  readonly secret: string
  readonly expiresMs: number
  readonly usedBy?: DeviceId
  readonly share?: { readonly store: StoreId; readonly role: Role; readonly name: Name }
}

export type Grant = Omit<Requests['redeem'][1], 'verdict'>

/**
 * Gives a guest what its code is for, inside the transaction that uses up the code. Returns undefined if this
 * device may no longer grant that.
 */
type Granter = (invitation: Invitation, guest: Certificate) => Grant | undefined

const MAX_OPEN = 256
const MAX_TIMER_MS = 60 * 60_000
/** This device's clock may be wrong, so a code that looks expired still gets a short try. */
const EXPIRED_TRY_MS = 4000

const REFUSALS: Record<Exclude<Verdict, 'open'>, string> = {
  used: 'This code has been used already, and each works only once. Ask for a new one.',
  expired: 'This code has expired. Ask for a new one.',
  withdrawn:
    'This code is no longer good: it was used, or its maker may no longer invite. Ask for a new one.',
  unknown: 'The other device no longer knows this code. Ask for a new one.',
}

function derive(secret: Buffer, purpose: string, binding: Buffer = Buffer.alloc(0)): Hash {
  return createHmac('sha256', secret).update(`bbfs ${purpose}\0`).update(binding).digest('hex') as Hash
}

/** The topic under which the two devices find each other. It reveals nothing of the code. */
function topicOf(secret: Buffer): Hash {
  return derive(secret, 'topic')
}

/** Proves knowledge of a code. The proof is bound to one connection, so it is useless on any other. */
function proofOf(secret: Buffer, role: 'guest' | 'host', peer: Peer): Hash {
  return derive(secret, role, peer.link.binding)
}

function sameProof(a: Hash, b: Hash): boolean {
  return timingSafeEqual(Buffer.from(a, 'hex'), Buffer.from(b, 'hex'))
}

/**
 * Both sides of a one-time code: the host gives it out, and the guest redeems it. The host keeps a used code until
 * it expires, so that a second guest can be told that it was used.
 */
export class Invitations {
  /** Emitted when `topics` or `soughtTopics` may have changed. */
  readonly changed = new Signal()
  private readonly table: Table<Invitation>
  private readonly sought: Hash[] = []
  private readonly timers: Timers

  constructor(
    private readonly replica: Uses<'identity'>,
    private readonly peers: Peers,
    granters: Partial<Record<CodeKind, Granter>>,
  ) {
    this.table = replica.database.table('invitations')
    this.timers = replica.jobs.timers()
    peers.onQuery('proveCode', (peer, { proof }) => {
      const invitation = this.provenBy(peer, proof)
      if (!invitation) return { verdict: 'unknown' }
      return { verdict: this.verdictOn(invitation, peer), proof: proofOf(secretOf(invitation), 'host', peer) }
    })
    peers.onQuery('redeem', async (peer, { proof, certificate }) => {
      const invitation = this.provenBy(peer, proof)
      const verdict = invitation ? this.verdictOn(invitation, peer) : 'unknown'
      const granter = invitation && granters[invitation.kind]
      if (!invitation || !granter || verdict !== 'open') return { verdict }
      peers.greeted(peer, certificate)
      const grant = replica.database.transact(() => {
        this.table.put(invitation.secret, { ...invitation, usedBy: peer.device })
        return granter(invitation, certificate)
      })
      await replica.database.durable()
      return grant ? { verdict, ...grant } : { verdict: 'withdrawn' }
    })
  }

  create(kind: CodeKind, lifetimeMs: number, share?: Invitation['share']): Code {
    const { env, database } = this.replica
    if (this.topics().length >= MAX_OPEN) {
      throw new UserError(
        `This device has ${MAX_OPEN} open codes, which is the limit. Wait for some to expire.`,
      )
    }
    const code = newCode(kind, env.clock.now() + lifetimeMs, env.random)
    const secret = code.secret.toString('hex')
    database.transact(() => {
      for (const [key, { expiresMs }] of scan(this.table))
        if (expiresMs <= env.clock.now()) this.table.delete(key)
      this.table.put(secret, { kind, secret, expiresMs: code.expiresMs, share })
    })
    this.changed.emit()
    return code
  }

  /** The topics under which this device is looking for another. */
  soughtTopics(): Hash[] {
    return [...new Set(this.sought)]
  }

  isOwn(code: Code): boolean {
    return this.table.get(code.secret.toString('hex')) !== undefined
  }

  /**
   * The topics of the codes that have not expired. This also sets a timer that emits `changed` when the next
   * expires.
   */
  topics(): Hash[] {
    const now = this.replica.env.clock.now()
    const open = [...scan(this.table)]
      .map(([, invitation]) => invitation)
      .filter(({ expiresMs }) => expiresMs > now)
    this.timers.cancel('expiry')
    if (open.length > 0) {
      const ms = Math.min(MAX_TIMER_MS, ...open.map(({ expiresMs }) => expiresMs - now))
      this.timers.once('expiry', Math.ceil(ms), () => this.changed.emit())
    }
    return open.map((invitation) => topicOf(secretOf(invitation)))
  }

  /** Finds the device that gave out a code, and trades the code for what it grants and that device's certificate. */
  async redeem(code: Code, timeoutMs: number, call: Call): Promise<Grant & { certificate: Certificate }> {
    if (this.isOwn(code)) {
      throw new UserError('This code was made on this device. Enter it on the other one.')
    }
    const host = await this.findHost(code, timeoutMs, call)
    const proof = proofOf(code.secret, 'guest', host)
    const { verdict, certificate, ...grant } = await host
      .request('redeem', { proof, certificate: this.replica.identity.certificate })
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
          this.replica.env.clock.after(timeoutMs, () =>
            reject(new UserError([whyNot(), ...mismatches].join('\n'))),
          ),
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
    const isExpired = (): boolean => code.expiresMs <= this.replica.env.clock.now()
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

  private provenBy(peer: Peer, proof: Hash): Invitation | undefined {
    return [...scan(this.table)].find(([, it]) => sameProof(proof, proofOf(secretOf(it), 'guest', peer)))?.[1]
  }

  /** The device that used a code may use it again, in case the answer never reached it. */
  private verdictOn({ usedBy, expiresMs }: Invitation, peer: Peer): Verdict {
    if (usedBy && usedBy !== peer.device) return 'used'
    return expiresMs <= this.replica.env.clock.now() ? 'expired' : 'open'
  }
}

function secretOf({ secret }: Invitation): Buffer {
  return Buffer.from(secret, 'hex')
}
