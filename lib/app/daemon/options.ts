import type { NetworkSettings } from '../../net/settings.js'

export interface FolderOptions {
  readonly mountpoint: string
  readonly adopt: boolean
  readonly onDemand: boolean
  readonly allowOther: boolean
}

/** All that a daemon is started with. Plain JSON; paths are absolute and free of symlinks. */
export interface DaemonOptions {
  readonly home: string
  readonly name?: string
  readonly network: NetworkSettings
  /** Without one, the daemon is a Team Server. */
  readonly folder?: FolderOptions
}
