/**
 * A recovery key is the secret key of a dormant device: one that never connects, but can endorse a new device. A
 * Team Server has only its certificate, so the server cannot act as the user.
 */
import type { Call } from '../../base/call.js'
import {
  deviceOf,
  endorse,
  isGenuine,
  rootStoreOf,
  signCertificate,
  type Certificate,
} from '../../members/certificates.js'
import { sha256, type DeviceId, type Hash } from '../../model/ids.js'
import { keyPairFrom, verify, type KeyPair } from '../../model/signatures.js'
import type { Peer } from '../../sync/peer.js'
import type { Peers } from '../../sync/peers.js'
import type { Uses } from '../../tree/replica.js'
import { formatCode, newCode, parseCode, requireKind } from '../sharing/codes.js'
import type { Sharing } from '../sharing/sharing.js'

const NAME = 'recovery key'

function keysOf(secret: Buffer): KeyPair {
  return keyPairFrom(Buffer.from(sha256('bbfs recovery key', secret), 'hex'))
}

function topicOf(key: string): Hash {
  return sha256('bbfs recovery topic', key)
}

/** The certificates of the recovery keys of the users whom this device serves. */
function servedKeys({ identity, stores }: Uses<'identity' | 'stores'>): Certificate[] {
  const isServed = (key: Certificate): boolean =>
    stores.sharedWith(key).some((store) => store.id === rootStoreOf(key.user.id))
  return identity.others().filter((key) => key.dormant && key.user.id !== identity.user.id && isServed(key))
}

/** The topics that a Team Server announces, so that a new device with a recovery key can find it. */
export function recoveryTopics(replica: Uses<'identity' | 'stores'>): Hash[] {
  return replica.identity.isServer ? servedKeys(replica).map((key) => topicOf(deviceOf(key))) : []
}

export class Recovery {
  constructor(
    private readonly replica: Uses<'identity' | 'stores' | 'outbox'>,
    private readonly peers: Peers,
    private readonly sharing: Pick<Sharing, 'linking' | 'members' | 'redeemer'>,
  ) {
    peers.onQuery('recover', (peer, { key, signature }) => {
      const certificate = verify(key, 'recovery', peer.link.binding, signature)
        ? servedKeys(replica).find((it) => deviceOf(it) === key)
        : undefined
      return certificate ? { certificates: { key: certificate, server: replica.identity.certificate } } : {}
    })
  }

  /** Makes a recovery key and returns its text. Any earlier key stops working. */
  makeKey(): string {
    const { identity, outbox, stores, database, env } = this.replica
    const code = newCode('recovery', 0, env.random)
    const keys = keysOf(code.secret)
    const { user, chain } = identity.certificate
    const endorsement = endorse(identity.keys, user, keys.publicKey as DeviceId)
    const claims = { user, chain: [...chain, endorsement], name: NAME, revision: 0, dormant: true }
    const certificate = signCertificate(keys, claims)
    database.transact(() => {
      for (const old of this.peers.siblings(true).filter(({ dormant }) => dormant))
        this.sharing.members.removeDevice(deviceOf(old))
      outbox.commitNow(stores.root, [{ type: 'certificate', certificate }])
    })
    return formatCode(code)
  }

  /** Makes this new device one of the devices of the user whose key is given. */
  async recover(text: string, timeoutMs: number, call: Call): Promise<{ user: string; device: string }> {
    const { identity } = this.replica
    const { linking, redeemer } = this.sharing
    const code = requireKind(parseCode(text), 'recovery')
    linking.requireAlone()
    const keys = keysOf(code.secret)
    const ask = async (peer: Peer): Promise<{ key: Certificate; server: Certificate } | undefined> => {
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
    const { key, server } = await redeemer.seek(topicOf(keys.publicKey), timeoutMs, call, ask, () => absent)
    await linking.become(key.user, [...key.chain, endorse(keys, key.user, identity.device)], server)
    return { user: key.user.name, device: server.name }
  }
}
