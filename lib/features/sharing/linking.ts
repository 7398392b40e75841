import type { Call } from '../../base/call.js'
import { UserError } from '../../base/errors.js'
import type { Identity } from '../../log/identity.js'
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
import type { SignedEntry } from '../../members/entries.js'
import { sha256, type DeviceId, type Hash } from '../../model/ids.js'
import { keyPairFrom, verify, type KeyPair } from '../../model/signatures.js'
import type { Requests } from '../../sync/messages.js'
import type { Peer } from '../../sync/peer.js'
import type { Peers } from '../../sync/peers.js'
import type { Uses } from '../../tree/replica.js'
import { formatCode, newCode, parseCode, requireKind, type Code, type CodeKind } from './codes.js'
import type { Grant, Invitations } from './invitations.js'
import type { Members, RecoveryKey } from './members.js'

type Parts = Uses<'identity' | 'stores' | 'outbox' | 'memberLog' | 'republisher'>

/** The names of the user whom this device has joined, and of the device that let it in. */
export type Linked = { user: string; device: string }

export const REMOVED =
  'This device was removed by another of your devices, and syncs no more. Its files are still here. ' +
  'To add it again, mount a new --home, link that, and copy them over.'

const KEY_NAME = 'recovery key'

/**
 * Servers link with a kind of code of their own. If a server became one of a user's devices, that user would get
 * the files of all its users.
 */
export function linkKind({ isServer }: Identity): CodeKind {
  return isServer ? 'farm' : 'link'
}

/** Answers a guest who has shown a link code. The host endorses the guest's own key, so no secret key is ever sent. */
export function admitDevice(
  { identity, stores, outbox, memberLog }: Parts,
  guest: Certificate,
): Grant | undefined {
  const { certificate, keys } = identity
  if (isRevoked(stores.root.access, { ...guest, user: certificate.user })) return undefined
  // The guest may link further devices that never meet this one. An empty commit takes this device's certificate to
  // them.
  outbox.add(ROOT_STORE, [])
  const chain = [...certificate.chain, endorse(keys, certificate.user, deviceOf(guest))]
  return { certificate, chain, entries: memberLog.page(stores.root) }
}

/**
 * Adds a device to a user's devices, by a code from one of them or by a recovery key. A recovery key is the secret
 * key of a dormant device: one that never connects, but can endorse a new device. A Team Server has only its
 * certificate, so the server cannot act as the user.
 */
export class Linking {
  constructor(
    private readonly replica: Parts,
    private readonly peers: Peers,
    private readonly invitations: Invitations,
    private readonly members: Members,
  ) {
    peers.onQuery('recover', (peer, { key, signature }) => {
      const certificate = verify(key, 'recovery', peer.link.binding, signature)
        ? this.servedKeys().find((it) => deviceOf(it) === key)
        : undefined
      const store = certificate && replica.stores.byId(rootStoreOf(certificate.user.id))
      if (!store) return {}
      const entries = replica.memberLog.page(store)
      return { certificates: { key: certificate, server: replica.identity.certificate, entries } }
    })
  }

  invite(lifetimeMs: number): Code {
    if (this.replica.identity.certificate.chain.length >= MAX_CHAIN_LENGTH) {
      throw new UserError(
        'This device was linked through too many others. Make the code on an earlier device.',
      )
    }
    return this.invitations.create(linkKind(this.replica.identity), lifetimeMs)
  }

  async link(text: string, timeoutMs: number, call: Call): Promise<Linked> {
    const code = requireKind(parseCode(text), linkKind(this.replica.identity))
    if (!this.invitations.isOwn(code)) this.requireAlone()
    const { certificate, chain = [], entries = [] } = await this.invitations.redeem(code, timeoutMs, call)
    return this.become(certificate.user, chain, certificate, entries)
  }

  /** The user's recovery keys are listed with their devices, since a key can do all that a device can. */
  recoveryKeys(): { id: DeviceId; name: string }[] {
    const keys = this.peers.siblings(true).filter(({ dormant }) => dormant)
    return keys.map((key) => ({ id: deviceOf(key), name: key.name }))
  }

  /** Makes a recovery key and returns its text. Any earlier key stops working. */
  makeRecoveryKey(): string {
    const { identity, outbox, stores, database, env } = this.replica
    const code = newCode('recovery', 0, env.random)
    const keys = keysOf(code.secret)
    const { user, chain } = identity.certificate
    const endorsement = endorse(identity.keys, user, keys.publicKey as DeviceId)
    const claims = { user, chain: [...chain, endorsement], name: KEY_NAME, revision: 0, dormant: true }
    const certificate = signCertificate(keys, claims)
    database.transact(() => {
      for (const old of this.recoveryKeys()) this.members.removeDevice(old.id)
      outbox.commitNow(stores.root, [{ type: 'certificate', certificate }])
    })
    return formatCode(code)
  }

  /** Reads the text of this user's present recovery key. */
  readKey(text: string): RecoveryKey {
    const { identity, stores } = this.replica
    const keys = keysOf(requireKind(parseCode(text), 'recovery').secret)
    const certificate = identity.certificateOf(keys.publicKey as DeviceId)
    if (certificate?.user.id !== identity.user.id || isRevoked(stores.root.access, certificate))
      throw new UserError(
        'This is not your recovery key, or it has been replaced or removed. Nothing has changed.',
      )
    return { keys, certificate }
  }

  /** Makes this new device one of the devices of the user whose key is given. */
  async recover(text: string, timeoutMs: number, call: Call): Promise<Linked> {
    const { identity } = this.replica
    const code = requireKind(parseCode(text), 'recovery')
    this.requireAlone()
    const keys = keysOf(code.secret)
    const ask = async (peer: Peer): Promise<Requests['recover'][1]['certificates']> => {
      const proof = { key: keys.publicKey as DeviceId, signature: keys.sign('recovery', peer.link.binding) }
      const { certificates } = await peer.request('recover', proof)
      // The key signed its own certificate, so no server can make it seem another user's.
      if (!certificates || deviceOf(certificates.key) !== keys.publicKey || !isGenuine(certificates.key))
        return undefined
      this.peers.greeted(peer, certificates.server)
      return certificates
    }
    call.progress('Looking for your Team Server.')
    const absent =
      'No Team Server answered to this key. Check that one is running, that both use the same --bootstrap, ' +
      'and that this is your latest key.'
    const { key, server, entries } = await this.invitations.seek(
      recoveryTopicOf(keys.publicKey),
      timeoutMs,
      call,
      ask,
      () => absent,
    )
    return this.become(key.user, [...key.chain, endorse(keys, key.user, identity.device)], server, entries)
  }

  /** The topics that a Team Server announces, so that a new device with a recovery key can find it. */
  recoveryTopics(): Hash[] {
    return this.replica.identity.isServer
      ? this.servedKeys().map((key) => recoveryTopicOf(deviceOf(key)))
      : []
  }

  /** The certificates of the recovery keys of the users whom this device serves. */
  private servedKeys(): Certificate[] {
    const { identity, stores } = this.replica
    const isServed = (key: Certificate): boolean =>
      stores.sharedWith(key).some((store) => store.id === rootStoreOf(key.user.id))
    return identity.others().filter((key) => key.dormant && key.user.id !== identity.user.id && isServed(key))
  }

  /** Makes this device one of `user`'s, by a chain of endorsements. Their root store will be fetched from `host`. */
  private async become(
    user: User,
    chain: readonly Endorsement[],
    host: Certificate,
    entries: readonly SignedEntry[],
  ): Promise<Linked> {
    const { identity, stores, database, memberLog, republisher } = this.replica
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
        memberLog.take(stores.root, entries, 'member')
        stores.addContact(stores.root.id, host.user.id)
      })
      await database.durable()
    }
    // The host answers this only after it has taken our new certificate.
    await this.peers
      .get(deviceOf(host))
      ?.request('probe', {})
      .catch(() => undefined)
    return { user: user.name, device: host.name }
  }

  /** Refuses if this device syncs with any other, because changing its user would cut it off from them. */
  private requireAlone(): void {
    if (this.replica.stores.root.dismissedBy) throw new UserError(REMOVED)
    const names = this.peers.known().map(({ name }) => name)
    if (names.length === 0 && this.replica.stores.all().length === 1) return
    throw new UserError(
      `This device already syncs with ${names.join(', ') || 'a shared folder'}. ` +
        'To add another, run `bbfs link` here and enter that code on the other device.',
    )
  }
}

function keysOf(secret: Buffer): KeyPair {
  return keyPairFrom(Buffer.from(sha256('bbfs recovery key', secret), 'hex'))
}

function recoveryTopicOf(key: string): Hash {
  return sha256('bbfs recovery topic', key)
}
