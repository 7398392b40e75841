import { dotsOf } from '../model/register.js'
import { joinVectors } from '../model/version-vector.js'
import type { Replica } from '../replica/replica.js'
import { keyOf, refOf, type Row } from '../replica/rows.js'
import type { Table } from '../storage/database.js'

const STEP = 64

/**
 * An edit from a device that was long away can bring back a file that has expired from the trash. The branches
 * that were deleted would come back with it, and their content is gone. This ends them, and leaves the edit.
 */
export class Revivals {
  private readonly table: Table<true>

  constructor(private readonly replica: Replica) {
    this.table = replica.database.table('revivals')
    const worker = replica.worker('end branches that have expired', () => this.step())
    replica.history.revived.on((row) => {
      this.table.put(keyOf(row), true)
      worker.wake()
    })
  }

  private step(): boolean {
    const keys = this.table.range({ limit: STEP }).map(([key]) => key)
    for (const key of keys) {
      this.table.delete(key)
      const row = this.replica.objects.get(refOf(key))
      if (row?.slot && this.replica.stores.mayWrite(row.store)) this.endDeletedBranches(row)
    }
    return keys.length === STEP
  }

  private endDeletedBranches({ store, id, state }: Row): void {
    const seen = new Set(state.place?.heads.flatMap(({ value }) => value.seen ?? []))
    const heads = dotsOf(state.body?.heads)
    const deleted = heads.filter((dot) => seen.has(dot))
    if (deleted.length === 0 || deleted.length === heads.length) return
    const vector = joinVectors(deleted, [])
    this.replica.author.publish(store, [{ type: 'replaced', object: id, part: 'body', vector }])
  }
}
