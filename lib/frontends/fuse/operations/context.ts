import type { FileSystem, HandleId, Location } from '../../../files/file-system.js'
import type { Invalidator } from '../kernel/invalidator.js'

export interface Context {
  readonly fs: FileSystem
  readonly invalidator: Invalidator
  /** The kernel does not release the handles that are open when a mount ends, so the connection has to. */
  readonly openHandles: Set<HandleId>
  /** How long the kernel may trust what a name leads to. */
  readonly entrySeconds: (at: Location) => number
}
