import type { Location } from '../../../files/file-system.js'
import type { Name } from '../../../model/ids.js'
import type { MountEntry } from '../mount-table.js'

/**
 * A remote change, acted out on the mount so that the kernel raises its inotify event.
 * `Place` is a folder's node and a name for the daemon, and a path for the player.
 */
export type Echo<Place = Location> =
  | { readonly type: 'create' | 'delete' | 'modify' | 'touch'; readonly at: Place; readonly folder: boolean }
  | { readonly type: 'move'; readonly from: Place; readonly at: Place; readonly folder: boolean }

export interface Path {
  readonly folders: Name[]
  readonly name: Name
}

/** The player's one argument, as JSON. */
export interface Stage {
  readonly mount: MountEntry
  readonly daemon: number
}

/**
 * Before each echo the player looks up `cue` + the echo's index in the root, and `cue` alone after it.
 * This daemon answers with CUE_ACCEPTED, but to the latter only if the kernel holds the echo's folder.
 * Nothing else at that path would, not even a later mount of the same home.
 */
export interface Script {
  readonly cue: string
  readonly echoes: Echo<Path>[]
}

export const CUE_ACCEPTED = 'ENOTTY'

export function placesOf<Place>(echo: Echo<Place>): Place[] {
  return echo.type === 'move' ? [echo.from, echo.at] : [echo.at]
}
