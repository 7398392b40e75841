/**
 * A certificate says which user a device belongs to, and what the device is called. It is signed, so anyone can
 * check it, whoever hands it over. A device's id is its public key.
 */
import { LRUCache } from 'lru-cache'
import { must } from '../base/assert.js'
import { bool, checked, encode, hex, list, struct, text, uint } from '../base/codec.js'
import { sha256, withKind, type DeviceId, type StoreId, type UserId } from '../model/ids.js'
import { deviceIdCodec } from '../model/records.js'
import { SIGNATURE_BYTES, verify, type KeyPair } from '../model/signatures.js'

export const MAX_LABEL_BYTES = 128
export const MAX_CHAIN_LENGTH = 64

export interface User {
  readonly id: UserId
  readonly name: string
}

/**
 * One link in a chain that leads from a user's key to a device. The user's key signs the first link, and each
 * later link is signed by the device in the link before it.
 */
export interface Endorsement {
  readonly device: DeviceId
  readonly signature: string
}

export interface Certificate {
  readonly user: User
  readonly chain: readonly Endorsement[]
  readonly name: string
  /** Rises each time the device signs a new certificate, as when it is renamed. The highest revision holds. */
  readonly revision: number
  /** True for a recovery key, which can endorse a new device but never connects. */
  readonly dormant: boolean
  /** The signature of the device itself, which is the last in the chain. */
  readonly signature: string
}

export function isValidLabel(label: string): boolean {
  return label.trim() !== '' && Buffer.byteLength(label) <= MAX_LABEL_BYTES && !/\p{Cc}/u.test(label)
}

export const labelCodec = checked(text(MAX_LABEL_BYTES, 'utf8'), 'name', isValidLabel)
const signature = hex(SIGNATURE_BYTES)
export const userIdCodec = hex<UserId>(32)
const userCodec = struct<User>({ id: userIdCodec, name: labelCodec })
export const chainCodec = checked(
  list(struct<Endorsement>({ device: deviceIdCodec, signature }), MAX_CHAIN_LENGTH),
  'chain',
  (chain) => chain.length > 0,
)

const endorsed = struct<{ user: User; device: DeviceId }>({ user: userCodec, device: deviceIdCodec })
const claimFields = { user: userCodec, chain: chainCodec, name: labelCodec, revision: uint(), dormant: bool }
const claims = struct<Omit<Certificate, 'signature'>>(claimFields)
export const certificateCodec = struct<Certificate>({ ...claimFields, signature })

export function endorse(issuer: KeyPair, user: User, device: DeviceId): Endorsement {
  return { device, signature: issuer.sign('certificate', encode(endorsed, { user, device })) }
}

export function signCertificate(keys: KeyPair, unsigned: Omit<Certificate, 'signature'>): Certificate {
  return { ...unsigned, signature: keys.sign('card', encode(claims, unsigned)) }
}

export function deviceOf(certificate: Pick<Certificate, 'chain'>): DeviceId {
  return must(certificate.chain.at(-1), 'a chain is not empty').device
}

export function isGenuine(certificate: Certificate): boolean {
  const { user, chain } = certificate
  return (
    chain.every(({ device, signature }, index) =>
      verify(
        chain[index - 1]?.device ?? user.id,
        'certificate',
        encode(endorsed, { user, device }),
        signature,
      ),
    ) && verify(deviceOf(certificate), 'card', encode(claims, certificate), certificate.signature)
  )
}

/** Every check of a role in a root store asks for this hash. */
const rootStores = new LRUCache<UserId, StoreId>({ max: 4096 })

/** The id of the store that holds a user's own files. */
export function rootStoreOf(user: UserId): StoreId {
  let store = rootStores.get(user)
  if (!store)
    rootStores.set(user, (store = withKind(sha256('bbfs root store', user), 'anchor') as string as StoreId))
  return store
}
