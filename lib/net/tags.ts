import { createHmac } from 'node:crypto'
import type { DeviceId, Hash } from '../model/ids.js'

/** What a device can be found by: its key, or the topic of one of its codes. */
export type Locator = DeviceId | Hash

export const NONCE_BYTES = 16
export const TAG_BYTES = 16

/**
 * A tag names a locator to those who know it already, and looks random to everyone else. `context` holds a fresh
 * nonce. Tags only keep a device private. The Noise handshake proves who it is.
 */
export function tagOf(locator: Locator, purpose: 'announcement' | 'call', context: Buffer): Buffer {
  const hmac = createHmac('sha256', Buffer.from(locator, 'hex'))
  return hmac.update(`bbfs ${purpose}\0`).update(context).digest().subarray(0, TAG_BYTES)
}
