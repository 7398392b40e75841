import { disposable } from '../base/disposal.js'

/** A key's new value. Undefined deletes it. */
export interface Change {
  /** Comes before `key`. Joining the two would cost more than encoding them. */
  readonly prefix?: string
  readonly key: string
  readonly value: Buffer | undefined
}

const HEADER_BYTES = 6
const DELETED = 0xffffffff

/** Leaves `headroom` bytes at the front for the caller to fill. Uses `scratch` if that is large enough. */
export function encodeChanges(changes: readonly Change[], headroom = 0, scratch?: Buffer): Buffer {
  let size = headroom
  for (const { prefix = '', key, value } of changes)
    size += HEADER_BYTES + prefix.length + key.length + (value?.length ?? 0)
  const bytes =
    scratch && size <= scratch.length ? scratch.subarray(0, size) : disposable(Buffer.allocUnsafe(size))
  let at = headroom
  for (const { prefix = '', key, value } of changes) {
    const keyLength = prefix.length + key.length
    const length = value?.length ?? DELETED
    // Keys are short, and Buffer's methods cost more to call than these stores.
    for (let shift = 0; shift < 16; shift += 8) bytes[at++] = keyLength >>> shift
    for (let shift = 0; shift < 32; shift += 8) bytes[at++] = length >>> shift
    for (let index = 0; index < prefix.length; index++) bytes[at++] = prefix.charCodeAt(index)
    for (let index = 0; index < key.length; index++) bytes[at++] = key.charCodeAt(index)
    if (value) {
      bytes.set(value, at)
      at += value.length
    }
  }
  return bytes
}

/** A last change that is cut short is left out. */
export function* decodeChanges(bytes: Buffer): Generator<Change> {
  for (let at = 0; at + HEADER_BYTES <= bytes.length;) {
    const keyEnd = at + HEADER_BYTES + bytes.readUInt16LE(at)
    const length = bytes.readUInt32LE(at + 2)
    const key = bytes.toString('latin1', at + HEADER_BYTES, keyEnd)
    at = length === DELETED ? keyEnd : keyEnd + length
    if (at > bytes.length) return
    yield { key, value: length === DELETED ? undefined : bytes.subarray(keyEnd, at) }
  }
}
