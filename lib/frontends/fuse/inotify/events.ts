import type { Location } from '../../../files/file-system.js'
import type { Name } from '../../../model/ids.js'
import type { MountEntry } from '../host/mountpoint.js'

/**
 * A remote change for which the kernel is to raise an inotify event.
 * In the daemon, `Where` is a folder's node and a name. In the helper it is a path.
 */
export type InotifyEvent<Where = Location> =
  | { readonly type: 'create' | 'delete' | 'modify' | 'touch'; readonly at: Where; readonly folder: boolean }
  | { readonly type: 'move'; readonly from: Where; readonly at: Where; readonly folder: boolean }

export interface Path {
  readonly folders: Name[]
  readonly name: Name
}

/** The helper's one argument, as JSON. */
export interface HelperOptions {
  readonly mount: MountEntry
  /** The daemon's process id. */
  readonly daemon: number
}

/**
 * What the daemon sends to the helper. The helper says which event comes next by looking up `marker` + the event's
 * index in the root of the mount. `marker` is random, and only this daemon answers with MARKER_ACCEPTED, so the helper
 * never acts on anything else at that path, not even a later mount of the same home.
 *
 * After an event about a folder the helper looks up `marker` alone, which is accepted if the kernel holds the folder.
 */
export interface Batch {
  readonly marker: string
  readonly events: InotifyEvent<Path>[]
}

export const MARKER_ACCEPTED = 'ENOTTY'

export function locationsOf<Where>(event: InotifyEvent<Where>): Where[] {
  return event.type === 'move' ? [event.from, event.at] : [event.at]
}
