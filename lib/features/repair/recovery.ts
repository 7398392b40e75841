import { isDeepStrictEqual } from 'node:util'
import { count } from '../../base/count.js'
import type { Job } from '../../base/jobs.js'
import { scan } from '../../db/database.js'
import { refOf, storeKey } from '../../log/keys.js'
import { isClearing, type Store } from '../../log/stores.js'
import { ROOT } from '../../model/ids.js'
import { RECOVERED } from '../../model/places.js'
import { isHalfApplied } from '../../snapshots/applier.js'
import type { Exchange } from '../../sync/exchange.js'
import { describe } from '../../tree/entries.js'
import type { Uses } from '../../tree/replica.js'
import { amended, isLeftover, type Row } from '../../tree/rows.js'

/** A sender's next commit comes sooner than this. A report takes longer, so it counts the content that is to be fetched. */
const WAIT_MS = 300
const STEP = 256

/**
 * A device edits a file that the others have forgotten, and is lost before it has sent them the file's place. Or a
 * valid file lies in a folder that an invalid commit made. This class shows such objects at the top of their store, under
 * a name that every device works out alike. It writes no record, so an object goes to its real place if that ever comes.
 */
export class Recovery {
  private readonly job: Job

  constructor(
    private readonly replica: Uses<'stores' | 'objects' | 'rows' | 'tree' | 'entries'>,
    private readonly exchange: Pick<Exchange, 'advanced' | 'isPulling'>,
  ) {
    this.job = replica.jobs.addResumable('show files that have lost their place', () => this.step())
    replica.tree.foundUnplaced.on(() => this.job.wake(WAIT_MS))
    exchange.advanced.on(
      () => replica.objects.tables.unplaced.range({ limit: 1 }).length > 0 && this.job.wake(WAIT_MS),
    )
  }

  problems(): string[] {
    const leftovers = [...scan(this.replica.objects.tables.leftovers)].length
    const notice =
      `This server holds ${count(leftovers, 'file')} that no other device knows of, and that may have been deleted long ago. ` +
      'To get a copy of all that it holds, and let those files expire after history-days: bbfs export DIR'
    return [...(leftovers > 0 ? [notice] : []), ...this.recoveredNotice()]
  }

  /** Ends the notice of these leftovers, and lets them expire. */
  noteExported(leftovers: readonly Row[]): void {
    const { objects, rows, database, ownTime, env } = this.replica
    try {
      for (const written of leftovers) {
        const row = objects.get(written)
        if (isLeftover(row) && row.exportedAt === undefined && isDeepStrictEqual(row.state, written.state))
          database.transact(() => rows.put(amended(row, { exportedAt: ownTime.stamp() })))
      }
    } catch (error) {
      // An export must succeed on a full disk too. The files and their notice then stay.
      env.log.warn('cannot note what was exported', error)
    }
  }

  private recoveredNotice(): string[] {
    const [first, ...others] = this.replica.stores.all().flatMap((store) => [...this.recoveredIn(store)])
    if (!first) return []
    const more = others.length > 0 ? ` The same goes for ${count(others.length, 'other')} named like it.` : ''
    return [
      `"${describe(this.replica, first)}" holds changes to a file or folder that no longer exists, so its name and ` +
        `place are not known.${more} This notice ends when someone renames or deletes what was recovered.`,
    ]
  }

  private *recoveredIn({ number: store }: Store): Generator<Row> {
    const { objects } = this.replica
    for (const [{ name }, ids] of objects.slotsIn({ store, id: ROOT }, RECOVERED)) {
      if (!name.startsWith(RECOVERED)) return
      for (const id of ids) {
        const row = objects.get({ store, id })
        if (row && !row.state.place && this.showsToPeers(row)) yield row
      }
    }
  }

  /** A folder that holds only a server's forgotten files is on no other device, so nobody could rename it. */
  private showsToPeers(top: Row): boolean {
    for (const { forgotten, state } of this.replica.objects.subtree(top))
      if (!forgotten && (state.place ?? state.body)) return true
    return false
  }

  private step(): boolean {
    const { stores, objects, tree, database } = this.replica
    const { unplaced } = objects.tables
    if (isHalfApplied(database)) return false
    for (const store of stores.all()) {
      if (this.exchange.isPulling(store.number)) continue
      const listed = unplaced.range({ prefix: storeKey(store.number), limit: STEP })
      for (const [key] of listed) {
        if (isClearing(store)) unplaced.delete(key)
        else tree.recover(refOf(key))
      }
      if (listed.length > 0) return true
    }
    return false
  }
}
