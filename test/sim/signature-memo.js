/**
 * Every simulated device checks the same signatures, in one process. Importing this file makes libsodium answer from
 * memory for the very key, message and signature that it has lately made or accepted. Any other is checked in full.
 */
import { LRUCache } from 'lru-cache'
import sodium from 'sodium-native'

const { crypto_sign_detached: sign, crypto_sign_verify_detached: verify } = sodium

/** By signature and public key: the message. */
const signed = new LRUCache({ max: 4096 })

const nameOf = (signature, publicKey) => `${signature.toString('hex')} ${publicKey.toString('hex')}`

sodium.crypto_sign_detached = (signature, message, secretKey) => {
  sign(signature, message, secretKey)
  // A secret key ends with its public key.
  signed.set(nameOf(signature, secretKey.subarray(-sodium.crypto_sign_PUBLICKEYBYTES)), Buffer.from(message))
}

sodium.crypto_sign_verify_detached = (signature, message, publicKey) => {
  const name = nameOf(signature, publicKey)
  if (signed.get(name)?.equals(message)) return true
  const isValid = verify(signature, message, publicKey)
  if (isValid) signed.set(name, Buffer.from(message))
  return isValid
}
