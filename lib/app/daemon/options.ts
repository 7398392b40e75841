import type { NetworkSettings } from '../../net/settings.js'

export interface FolderOptions {
  readonly mountpoint: string
  readonly adopt: boolean
  readonly onDemand: boolean
  readonly allowOther: boolean
}

/** All that a daemon is started with. It travels as JSON, and its paths are absolute and free of symlinks. */
export interface DaemonOptions {
  readonly home: string
  readonly name?: string
  readonly network: NetworkSettings
  /** Without a folder, the daemon is a Team Server. */
  readonly folder?: FolderOptions
}
