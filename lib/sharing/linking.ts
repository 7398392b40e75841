import type { Call } from '../daemon/api.js'
import { isRevoked } from '../model/access.js'
import { certify, deviceOf, isGenuine, MAX_CHAIN_LENGTH, rootStoreOf, signCard } from '../model/cards.js'
import { UserError } from '../model/errors.js'
import type { Replica } from '../replica/replica.js'
import { ROOT_STORE } from '../replica/stores.js'
import type { Peers } from '../sync/peers.js'
import { parseCode, type Code } from './codes.js'
import type { Invitations } from './invitations.js'
import type { Redeemer } from './redeemer.js'

export const REMOVED =
  'This device was removed from its user, and syncs no more. Its files are still here. ' +
  'To add it again, mount a new --home, link that, and copy them over.'

/** Makes one device another's sibling. The host signs a certificate for the guest's own key; no secret moves. */
export class Linking {
  constructor(
    private readonly replica: Replica,
    private readonly peers: Peers,
    private readonly invitations: Invitations,
    private readonly redeemer: Redeemer,
  ) {
    invitations.onRedeem('link', (_, guest) => {
      const { card, keys } = replica.identity
      if (isRevoked(replica.stores.root.access, { ...guest, user: card.user })) return undefined
      // A commit carries this device's card to siblings that the guest links later.
      replica.outbox.add(ROOT_STORE, [])
      return { card, chain: [...card.chain, certify(keys, card.user, deviceOf(guest))] }
    })
  }

  invite(lifetimeMs: number): Code {
    if (this.replica.identity.card.chain.length >= MAX_CHAIN_LENGTH) {
      throw new UserError(
        'This device was linked through too many others. Make the code on an earlier device.',
      )
    }
    return this.invitations.create('link', lifetimeMs)
  }

  async link(text: string, timeoutMs: number, call: Call): Promise<{ user: string; device: string }> {
    const { identity, stores, database, republisher } = this.replica
    const code = parseCode(text)
    if (code.kind !== 'link')
      throw new UserError('This is not a code for linking a device. Use: bbfs join CODE')
    if (stores.root.dismissedBy) throw new UserError(REMOVED)
    if (!this.invitations.isOwn(code)) this.requireAlone()
    const { card, chain } = await this.redeemer.redeem(code, timeoutMs, call)
    const { user } = card
    const offered = chain && signCard(identity.keys, { ...identity.card, user, chain })
    if (!offered || deviceOf(offered) !== identity.device || !isGenuine(offered)) {
      throw new UserError('The other device sent a false certificate. Nothing has changed here.')
    }
    if (user.id !== identity.user.id) {
      this.requireAlone()
      database.transact(() => {
        identity.reissue({ user, chain: offered.chain })
        identity.learn(card)
        republisher.start(stores.root, rootStoreOf(user.id))
      })
      await database.durable()
    }
    // The host answers this only after it has taken our new card.
    await this.peers
      .get(deviceOf(card))
      ?.request('probe', {})
      .catch(() => undefined)
    return { user: user.name, device: card.name }
  }

  /** Changing user would cut this device off from those that it syncs with now. */
  private requireAlone(): void {
    const names = this.peers.known().map(({ name }) => name)
    if (names.length === 0 && this.replica.stores.all().length === 1) return
    throw new UserError(
      `This device already syncs with ${names.join(', ') || 'a shared folder'}. ` +
        'To add another, run `bbfs link` here and enter that code on the other device.',
    )
  }
}
