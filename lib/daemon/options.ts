import type { NetworkSettings } from '../net/settings.js'

/** All that a daemon is started with. Plain JSON; paths are absolute and free of symlinks. */
export interface DaemonOptions {
  readonly home: string
  readonly mountpoint: string
  readonly name?: string
  readonly adopt: boolean
  readonly onDemand: boolean
  readonly allowOther: boolean
  readonly network: NetworkSettings
}
