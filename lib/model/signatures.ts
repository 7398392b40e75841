import b4a from 'b4a'
import sodium from 'sodium-native'

/**
 * Part of what is signed, so that a signature made for one purpose serves no other. These words never change:
 * a snapshot is signed as a 'checkpoint'.
 */
export type Purpose =
  'certificate' | 'card' | 'commit' | 'checkpoint' | 'report' | 'recovery' | 'member entry'

export const SEED_BYTES = 32
export const SIGNATURE_BYTES = 64

export interface KeyPair {
  /** In hex. */
  readonly publicKey: string
  sign(purpose: Purpose, message: Buffer): string
}

function signedBytes(purpose: Purpose, message: Buffer): Uint8Array {
  return b4a.concat([b4a.from(`bbfs ${purpose}\0`), message])
}

export function keyPairFrom(seed: Buffer): KeyPair {
  const publicKey = b4a.alloc(sodium.crypto_sign_PUBLICKEYBYTES)
  const secretKey = b4a.alloc(sodium.crypto_sign_SECRETKEYBYTES)
  sodium.crypto_sign_seed_keypair(publicKey, secretKey, seed)
  return {
    publicKey: b4a.toString(publicKey, 'hex'),
    sign(purpose, message) {
      const signature = b4a.alloc(SIGNATURE_BYTES)
      sodium.crypto_sign_detached(signature, signedBytes(purpose, message), secretKey)
      return b4a.toString(signature, 'hex')
    },
  }
}

export function verify(publicKey: string, purpose: Purpose, message: Buffer, signature: string): boolean {
  const [key, bytes] = [b4a.from(publicKey, 'hex'), b4a.from(signature, 'hex')]
  return sodium.crypto_sign_verify_detached(bytes, signedBytes(purpose, message), key)
}
