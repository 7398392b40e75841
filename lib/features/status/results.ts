import type { Traffic } from '../../sync/peer.js'

export interface FarmStatus {
  /** How many servers are to keep each file. */
  replicas: number
  servers: { id: string; name: string; connected: boolean }[]
  /** How many files are on fewer than `replicas` connected servers. */
  underReplicated: number
}

export interface DeviceStatus {
  /** Only on a Team Server. */
  farm?: FarmStatus
  pid: number
  mountpoint: string | null
  paused: boolean
  device: { id: string; name: string }
  user: { id: string; name: string }
  peers: {
    id: string
    name: string
    user: string
    connected: boolean
    transport: string | null
    lastSeen: string | null
  }[]
  stores: { id: string; path: string; role: string; version: string; missingFiles: number }[]
  storage: { contentBytes: number }
  traffic: Traffic
  conflicts: number
  /** The sync status of the whole mount. */
  sync: PathStatus['sync']
  /** Sentences on what is not in sync, and why. */
  waiting: string[]
  /** Files with a current version that no device seems to have. At most 1,000 for each store. */
  unavailable: string[]
  /** Sentences on whatever needs attention. */
  problems: string[]
}

export interface PathStatus {
  path: string
  id: string
  store: string
  sync: 'in-sync' | 'partial' | 'out-of-sync'
  presence: 'pinned' | 'on-demand' | 'expelled'
  conflict: boolean
  /** Stays on this device, by a rule of `.bbfsignore` or by default. */
  localOnly: boolean
  deleted: boolean
  /** This device has found the file's content damaged, or that of a file in the folder, and has not mended it. */
  damaged: boolean
  /** The file, or one in the folder, is among the device's `unavailable` files. */
  unavailable: boolean
  devices: { name: string; inSync: boolean }[]
}

export interface DeviceInfo {
  id: string
  name: string
  connected: boolean
  self: boolean
}
