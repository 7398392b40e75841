import { FileError } from '../base/errors.js'
import { extendedOf } from '../model/branches.js'
import type { Name } from '../model/ids.js'
import { clampMtime, extendedBytes, MAX_EXTENDED_BYTES, MAX_EXTENDED_COUNT } from '../model/limits.js'
import type { Changes } from '../tree/author.js'
import type { Uses } from '../tree/replica.js'
import { amended, type Row } from '../tree/rows.js'
import type { Edits } from './edits.js'
import type { KernelChanges } from './kernel-changes.js'
import { modifiedOf, PERMISSION_BITS, permissionsOf, type Node, type Nodes } from './nodes.js'

/** Names under this prefix are bbfs's own. They are not listed, so copying a file does not copy them. */
export const RESERVED = 'user.bbfs.'

/** Gives the value of the attribute `RESERVED` + `name`, if there is one of that name. */
export type ComputedAttribute = (row: Row, name: string) => string | undefined

/** Modes, mtimes and extended attributes. */
export class Metadata {
  constructor(
    private readonly replica: Uses<'stores' | 'author'>,
    private readonly nodes: Nodes,
    private readonly changes: KernelChanges,
    private readonly edits: Edits,
    private readonly computed: ComputedAttribute,
  ) {}

  setMode(node: Node, mode: number): void {
    const row = this.writable(node)
    const permissions = mode & PERMISSION_BITS
    if (!row) node.mode = (node.mode & ~PERMISSION_BITS) | permissions
    else if (permissions !== permissionsOf(row)) this.write(row, { mode: permissions })
  }

  setModified(node: Node, requested: bigint): void {
    const mtime = clampMtime(requested)
    const row = this.writable(node)
    const { edit } = node
    if (edit) this.replica.database.transact(() => this.edits.set(node, row, { ...edit, mtime }))
    else if (!row) node.mtime = mtime
    else if (row.touched !== undefined || mtime !== modifiedOf(row)) {
      this.write(row, { touch: { mtime, of: this.nodes.seenOf(row)?.dots.at(-1) } })
    }
  }

  getExtended(node: Node, name: Name): Buffer {
    const row = name.startsWith(RESERVED) ? this.nodes.rowOf(node) : undefined
    const value = row && this.computed(row, name.slice(RESERVED.length))
    if (value !== undefined) return Buffer.from(value)
    const found = this.nodes.extended(node).find((attribute) => attribute.name === name)
    if (!found) throw new FileError('ENODATA')
    return Buffer.from(found.value, 'latin1')
  }

  setExtended(node: Node, name: Name, value: Buffer | undefined, only?: 'create' | 'replace'): void {
    if (name.startsWith(RESERVED)) throw new FileError('EPERM')
    if (!/^user\../s.test(name)) throw new FileError(name === 'user.' ? 'EINVAL' : 'EOPNOTSUPP')
    const row = this.writable(node)
    if (!row) throw new FileError('ENOENT')
    const present = extendedOf(row.state)
    const extended = present.filter((attribute) => attribute.name !== name)
    const exists = extended.length < present.length
    if (exists && only === 'create') throw new FileError('EEXIST')
    if (!exists && (only === 'replace' || !value)) throw new FileError('ENODATA')
    if (value) extended.push({ name, value: value.toString('latin1') })
    if (value && (extended.length > MAX_EXTENDED_COUNT || extendedBytes(extended) > MAX_EXTENDED_BYTES))
      throw new FileError('ENOSPC')
    this.write(row, { extended })
  }

  /** Throws unless the node may be changed. Returns its row, or undefined if only open handles still use it. */
  private writable(node: Node): Row | undefined {
    const row = this.nodes.rowOf(node)
    if (node.retired && node.retired !== 'unlinked' && node.handles === 0) throw new FileError('ESTALE')
    if (node.viewOf && row) throw new FileError('EACCES')
    if (row && !this.replica.stores.mayWrite(row.store)) throw new FileError('EROFS')
    return row
  }

  private write(row: Row, changes: Changes): void {
    const { author, env } = this.replica
    this.changes.serve([], () => author.write(amended(row, { ctime: env.clock.now() }), changes))
  }
}
