import { createCipheriv, createDecipheriv } from 'node:crypto'

const ALGORITHM = 'chacha20-poly1305'
export const MAC_BYTES = 16
const OPTIONS = { authTagLength: MAC_BYTES }

/**
 * One direction of a Noise session: the ChaChaPoly CipherState of the Noise specification, sections 5.1 and 12.3.
 * noise-handshake has the same in libsodium, which takes three times as long as Node's OpenSSL.
 */
export class NoiseCipher {
  private readonly nonce = Buffer.alloc(12)
  private count = 0

  constructor(private readonly key: Buffer) {}

  encrypt(plain: Buffer): [ciphertext: Buffer, mac: Buffer] {
    const cipher = createCipheriv(ALGORITHM, this.key, this.nextNonce(), OPTIONS)
    const ciphertext = cipher.update(plain)
    cipher.final()
    return [ciphertext, cipher.getAuthTag()]
  }

  /** Takes a ciphertext followed by its MAC. Throws unless it is the next that the other end encrypted. */
  decrypt(sealed: Buffer): Buffer {
    const decipher = createDecipheriv(ALGORITHM, this.key, this.nextNonce(), OPTIONS)
    decipher.setAuthTag(sealed.subarray(-MAC_BYTES))
    const plain = decipher.update(sealed.subarray(0, -MAC_BYTES))
    decipher.final()
    return plain
  }

  /** Throws, and so never repeats itself, after 2⁴⁸ uses. */
  private nextNonce(): Buffer {
    this.nonce.writeUIntLE(this.count++, 4, 6)
    return this.nonce
  }
}
