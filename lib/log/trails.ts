/**
 * A snapshot's trail for a writer is the start of the id of each of its latest commits, newest first. The commits
 * themselves are soon dropped. By the trail, a device that lags can still tell whether the commits that it has under
 * those numbers are the ones that the snapshot covers.
 */
import type { CommitLog } from './commit-log.js'
import type { Writer } from './commit.js'
import type { Snapshot } from './snapshot.js'
import type { Store } from './stores.js'

/** How many commits all the trails of one snapshot name. */
const COMMITS = 2048
const MARK_BYTES = 4
export const MAX_TRAIL_BYTES = COMMITS * MARK_BYTES

export class Trails {
  /** `own` are the snapshots that this device has of the store. */
  constructor(
    private readonly log: CommitLog,
    private readonly store: Store,
    private readonly own: readonly Snapshot[],
  ) {}

  /** The trails for a new snapshot. Each of the writers gets an equal share. */
  async make(writers: Snapshot['writers'], pause: () => Promise<void>): Promise<Buffer[]> {
    const share = Math.floor(COMMITS / writers.length)
    const trails: Buffer[] = []
    for (const { writer, sequence } of writers) {
      const marks: string[] = []
      for (let mark; marks.length < share && (mark = this.markOf(writer, sequence - marks.length));)
        if (marks.push(mark) % 64 === 0) await pause()
      trails.push(Buffer.from(marks.join(''), 'hex'))
    }
    return trails
  }

  /** Whether a snapshot and this device have the same commits of a writer up to a number. Undefined if that is not known. */
  agree(snapshot: Snapshot, writer: Writer, sequence: number): boolean | undefined {
    const theirs = markIn(snapshot, writer, sequence)
    const ours = theirs && this.markOf(writer, sequence)
    return ours ? ours === theirs : undefined
  }

  private markOf(writer: Writer, sequence: number): string | undefined {
    const id = this.log.idOf(this.store, { writer, sequence })
    return id?.slice(0, MARK_BYTES * 2) ?? this.own.map((it) => markIn(it, writer, sequence)).find(Boolean)
  }
}

function markIn({ writers, trails }: Snapshot, writer: Writer, sequence: number): string | undefined {
  const index = writers.findIndex((it) => it.writer === writer)
  const start = ((writers[index]?.sequence ?? 0) - sequence) * MARK_BYTES
  const trail = trails?.[index]
  return trail && start >= 0 && start < trail.length
    ? trail.toString('hex', start, start + MARK_BYTES)
    : undefined
}
