import type { DeviceId, Hash } from '../model/ids.js'

export const MAX_FRAME_BYTES = 8 * 1024 * 1024

/** An encrypted, ordered stream of frames to one device, which has proved that it holds its key. */
export interface Link {
  readonly remote: DeviceId
  /** A hash that is equal at both ends and unique to this link. Proofs cover it, so they are useless on another link. */
  readonly binding: Buffer
  /** 'tcp' or 'udp'. It may change while the link lasts; nothing else does. */
  readonly transport: string
  /** Bytes given to `send` that have not left yet. */
  readonly backlogBytes: number
  /** A running count, which grows while a frame is still on its way. Keep-alives add a little to it. */
  readonly bytesArrived: number
  /** Does nothing once the link is closed. The frame must not be changed afterwards, and may be disposed of. */
  send(frame: Buffer): void
  /** Call this once, as soon as the link is handed over. `closed` comes exactly once, and no frame after it. */
  listen(listener: { frame(frame: Buffer): void; closed(): void }): void
  /** Sends what is waiting, if it can do so promptly, and closes. */
  close(): void
}

/** Whom a device wants to meet. With nothing in it, the network sends nothing at all. */
export interface Interests {
  /** Kept connected, for as long as it takes. */
  readonly peers: readonly DeviceId[]
  /** Not dialled for now, but not treated as strangers if they dial. */
  readonly awaited: readonly DeviceId[]
  /** Topics of open invitations: whoever looks one up finds this device. */
  readonly announce: readonly Hash[]
  /** Topics of codes being redeemed: looked up again and again, and their announcers dialled. */
  readonly lookup: readonly Hash[]
}

export const NOTHING: Interests = { peers: [], awaited: [], announce: [], lookup: [] }

export type VersionListener = (device: DeviceId, theirs: number, ours: number) => void

/** Finds devices and connects to them. Anyone may connect; the sync protocol decides what they are told. */
export interface Network {
  /** Never waits for the network. */
  want(interests: Interests): void
  /** A new link to a device replaces an earlier one, which the network closes. */
  onLink(listener: (link: Link) => void): void
  /** Tells of a device that cannot be linked to, because its links have another version. */
  onOtherVersion?(listener: VersionListener): void
  /** Resolves once topics are announced and each wanted peer is connected or has been tried; within seconds. */
  tried(): Promise<void>
  close(): Promise<void>
}
