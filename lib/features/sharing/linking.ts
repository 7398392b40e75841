import type { Call } from '../../base/call.js'
import { UserError } from '../../base/errors.js'
import { ROOT_STORE } from '../../log/stores.js'
import { isRevoked } from '../../members/access.js'
import {
  deviceOf,
  endorse,
  isGenuine,
  MAX_CHAIN_LENGTH,
  rootStoreOf,
  signCertificate,
  type Certificate,
  type Endorsement,
  type User,
} from '../../members/certificates.js'
import type { Peers } from '../../sync/peers.js'
import type { Uses } from '../../tree/replica.js'
import { parseCode, requireKind, type Code, type CodeKind } from './codes.js'
import type { Invitations } from './invitations.js'
import type { Redeemer } from './redeemer.js'

export const REMOVED =
  'This device was removed from its user, and syncs no more. Its files are still here. ' +
  'To add it again, mount a new --home, link that, and copy them over.'

/**
 * Adds a device to a user's devices. The host, which made the code, signs an endorsement of the guest's own key,
 * so no secret key is ever sent.
 */
export class Linking {
  constructor(
    private readonly replica: Uses<'identity' | 'stores' | 'outbox' | 'republisher'>,
    private readonly peers: Peers,
    private readonly invitations: Invitations,
    private readonly redeemer: Redeemer,
  ) {
    invitations.onRedeem(this.kind, (_, guest) => {
      const { certificate, keys } = replica.identity
      if (isRevoked(replica.stores.root.access, { ...guest, user: certificate.user })) return undefined
      // A commit carries this device's certificate to siblings that the guest links later.
      replica.outbox.add(ROOT_STORE, [])
      return { certificate, chain: [...certificate.chain, endorse(keys, certificate.user, deviceOf(guest))] }
    })
  }

  invite(lifetimeMs: number): Code {
    if (this.replica.identity.certificate.chain.length >= MAX_CHAIN_LENGTH) {
      throw new UserError(
        'This device was linked through too many others. Make the code on an earlier device.',
      )
    }
    return this.invitations.create(this.kind, lifetimeMs)
  }

  async link(text: string, timeoutMs: number, call: Call): Promise<{ user: string; device: string }> {
    const code = requireKind(parseCode(text), this.kind)
    if (!this.invitations.isOwn(code)) this.requireAlone()
    const { certificate, chain = [] } = await this.redeemer.redeem(code, timeoutMs, call)
    await this.become(certificate.user, chain, certificate)
    return { user: certificate.user.name, device: certificate.name }
  }

  /**
   * Makes this device one of `user`'s, given a chain of endorsements. Their root store will be fetched from `host`.
   */
  async become(user: User, chain: readonly Endorsement[], host: Certificate): Promise<void> {
    const { identity, stores, database, republisher } = this.replica
    const offered =
      chain.length > 0 && signCertificate(identity.keys, { ...identity.certificate, user, chain })
    if (!offered || deviceOf(offered) !== identity.device || !isGenuine(offered)) {
      throw new UserError('The other device sent a false certificate. Nothing has changed here.')
    }
    if (user.id !== identity.user.id) {
      this.requireAlone()
      database.transact(() => {
        identity.reissue({ user, chain })
        identity.learn(host)
        republisher.start(rootStoreOf(user.id))
        stores.addContact(stores.root.id, host.user.id)
      })
      await database.durable()
    }
    // The host answers this only after it has taken our new certificate.
    await this.peers
      .get(deviceOf(host))
      ?.request('probe', {})
      .catch(() => undefined)
  }

  /**
   * Servers link with a kind of code of their own. If a server became one of a user's devices, that user would get
   * the files of all its users.
   */
  private get kind(): CodeKind {
    return this.replica.identity.isServer ? 'farm' : 'link'
  }

  /** Refuses if this device syncs with any other, because changing its user would cut it off from them. */
  requireAlone(): void {
    if (this.replica.stores.root.dismissedBy) throw new UserError(REMOVED)
    const names = this.peers.known().map(({ name }) => name)
    if (names.length === 0 && this.replica.stores.all().length === 1) return
    throw new UserError(
      `This device already syncs with ${names.join(', ') || 'a shared folder'}. ` +
        'To add another, run `bbfs link` here and enter that code on the other device.',
    )
  }
}
