import type { Address, Bootstrap } from './bootstrap.js'

/** How a device looks for others. Plain JSON. */
export interface NetworkSettings {
  readonly bootstrap: Bootstrap
  /** Whether mDNS is allowed. */
  readonly lan: boolean
  /** Dialled over TCP whenever a wanted device is missing. */
  readonly fixedPeers: readonly Address[]
  /** The TCP port to listen on; 0 for any free one. */
  readonly port: number
}
