/** A card says whose device a key is. Anyone can check it, whoever hands it over. */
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

/** Signed by the device before it in the chain; the first, by the user's key. */
export interface Endorsement {
  readonly device: DeviceId
  readonly signature: string
}

export interface Certificate {
  readonly user: User
  readonly chain: readonly Endorsement[]
  readonly name: string
  /** Rises when the device is renamed. */
  readonly revision: number
  /** A recovery key. It can certify a device, and never connects. */
  readonly dormant: boolean
  /** By the device itself, the last in the chain. */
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
  return (certificate.chain.at(-1) as Endorsement).device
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

export function rootStoreOf(user: UserId): StoreId {
  return withKind(sha256('bbfs root store', user), 'anchor') as string as StoreId
}
