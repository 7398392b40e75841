import { createHmac, timingSafeEqual } from 'node:crypto'
import { UserError } from '../../base/errors.js'
import type { Timers } from '../../base/jobs.js'
import { Signal } from '../../base/signal.js'
import { scan, type Table } from '../../db/database.js'
import type { Context } from '../../log/context.js'
import type { Role } from '../../members/access.js'
import type { Certificate } from '../../members/certificates.js'
import type { DeviceId, Hash, Name, StoreId } from '../../model/ids.js'
import type { Requests, Verdict } from '../../sync/messages.js'
import type { Peer } from '../../sync/peer.js'
import type { Peers } from '../../sync/peers.js'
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

function derive(secret: Buffer, purpose: string, binding: Buffer = Buffer.alloc(0)): Hash {
  return createHmac('sha256', secret).update(`bbfs ${purpose}\0`).update(binding).digest('hex') as Hash
}

/** The topic under which the two devices find each other. It reveals nothing of the code. */
export function topicOf(secret: Buffer): Hash {
  return derive(secret, 'topic')
}

/** Proves knowledge of a code. The proof is bound to one connection, so it is useless on any other. */
export function proofOf(secret: Buffer, role: 'guest' | 'host', peer: Peer): Hash {
  return derive(secret, role, peer.link.binding)
}

export function sameProof(a: Hash, b: Hash): boolean {
  return timingSafeEqual(Buffer.from(a, 'hex'), Buffer.from(b, 'hex'))
}

/**
 * The codes that this device has given out. A used code is kept until it expires, so that a second guest can be
 * told that it was used.
 */
export class Invitations {
  readonly changed = new Signal()
  private readonly table: Table<Invitation>
  private readonly granters = new Map<CodeKind, Granter>()
  private readonly timers: Timers

  constructor(
    private readonly context: Context,
    peers: Peers,
  ) {
    this.table = context.database.table('invitations')
    this.timers = context.jobs.timers()
    peers.onQuery('proveCode', (peer, { proof }) => {
      const invitation = this.provenBy(peer, proof)
      if (!invitation) return { verdict: 'unknown' }
      return { verdict: this.verdictOn(invitation, peer), proof: proofOf(secretOf(invitation), 'host', peer) }
    })
    peers.onQuery('redeem', async (peer, { proof, certificate }) => {
      const invitation = this.provenBy(peer, proof)
      const verdict = invitation ? this.verdictOn(invitation, peer) : 'unknown'
      const granter = invitation && this.granters.get(invitation.kind)
      if (!invitation || !granter || verdict !== 'open') return { verdict }
      peers.greeted(peer, certificate)
      const grant = context.database.transact(() => {
        this.table.put(invitation.secret, { ...invitation, usedBy: peer.device })
        return granter(invitation, certificate)
      })
      await context.database.durable()
      return grant ? { verdict, ...grant } : { verdict: 'withdrawn' }
    })
  }

  onRedeem(kind: CodeKind, granter: Granter): void {
    this.granters.set(kind, granter)
  }

  create(kind: CodeKind, lifetimeMs: number, share?: Invitation['share']): Code {
    const { env, database } = this.context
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

  isOwn(code: Code): boolean {
    return this.table.get(code.secret.toString('hex')) !== undefined
  }

  /**
   * The topics of the codes that have not expired. This also sets a timer that emits `changed` when the next
   * expires.
   */
  topics(): Hash[] {
    const now = this.context.env.clock.now()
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

  private provenBy(peer: Peer, proof: Hash): Invitation | undefined {
    return [...scan(this.table)].find(([, it]) => sameProof(proof, proofOf(secretOf(it), 'guest', peer)))?.[1]
  }

  /** The device that used a code may use it again, in case the answer never reached it. */
  private verdictOn({ usedBy, expiresMs }: Invitation, peer: Peer): Verdict {
    if (usedBy && usedBy !== peer.device) return 'used'
    return expiresMs <= this.context.env.clock.now() ? 'expired' : 'open'
  }
}

function secretOf({ secret }: Invitation): Buffer {
  return Buffer.from(secret, 'hex')
}
