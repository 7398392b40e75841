import { constants } from 'node:fs'
import type { FileSystem, Listed, NodeId } from '../../../files/file-system.js'
import type { Name } from '../../../model/ids.js'

export const DOT_ENTRIES = 2

/** One pass over a folder. It keeps what it has listed, because a reader may seek back to any position. */
export class Listing {
  private readonly entries: Listed[]
  private readonly rest: Iterator<Listed>
  private failure?: { error: unknown }

  constructor(fs: FileSystem, node: NodeId) {
    this.entries = [
      { name: '.' as Name, inode: fs.attributes(node).inode, mode: constants.S_IFDIR },
      { name: '..' as Name, inode: fs.parentInode(node), mode: constants.S_IFDIR },
    ]
    this.rest = fs.list(node)
  }

  at(position: number): Listed | undefined {
    while (position >= this.entries.length) {
      // A generator that has thrown says it is done, which would pass for the end of the folder.
      if (this.failure !== undefined) throw this.failure.error
      try {
        const next = this.rest.next()
        if (next.done === true) return undefined
        this.entries.push(next.value)
      } catch (error) {
        this.failure = { error }
      }
    }
    return this.entries[position]
  }

  close(): void {
    this.rest.return?.()
  }
}
