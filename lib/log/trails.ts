/**
 * A snapshot's trail for a writer is the start of the id of each of its latest commits, newest first. The commits
 * themselves are soon dropped. By the trail, a device that lags can still tell whether the commits that it has under
 * those numbers are the ones that the snapshot covers.
 */
import type { Hash } from '../model/ids.js'
import type { CommitLog } from './commit-log.js'
import { originOf, type KnowledgeVector, type Writer } from './commit.js'
import type { Snapshot } from './snapshot.js'
import type { Store } from './stores.js'

/** How many commits all the trails of one snapshot name. */
const COMMITS = 2048
export const MARK_BYTES = 4
export const MAX_TRAIL_BYTES = COMMITS * MARK_BYTES
export const MAX_COVERED_RIVALS = 512

/** What a snapshot says of the commits that it covers. */
export interface Coverage<Facts = unknown> extends Pick<
  Snapshot,
  'heads' | 'lastCommits' | 'trails' | 'rivals'
> {
  readonly writers: readonly (Facts & KnowledgeVector[number])[]
}

export interface Trail {
  /** The number of its newest commit. */
  readonly sequence: number
  readonly marks: Buffer
}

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
    return id ? markOfId(id) : this.own.map((it) => markIn(it, writer, sequence)).find(Boolean)
  }
}

function markIn({ writers, trails }: Snapshot, writer: Writer, sequence: number): string | undefined {
  const index = writers.findIndex((it) => it.writer === writer)
  const marks = trails?.[index]
  return marks && markAt({ sequence: writers[index]?.sequence ?? 0, marks }, sequence)
}

export function trailsOf({ writers, trails }: Coverage): Map<Writer, Trail> {
  return new Map(
    writers.map(({ writer, sequence }, index) => [
      writer,
      { sequence, marks: trails?.[index] ?? Buffer.alloc(0) },
    ]),
  )
}

/** Returns a test of whether the snapshot covers a commit. Where its trails do not reach, the number decides. */
export function coveredBy(snapshot: Coverage): (id: Hash) => boolean {
  const trails = trailsOf(snapshot)
  return (id) => {
    const { writer, sequence } = originOf(id)
    const trail = trails.get(writer)
    return !!trail && sequence <= trail.sequence && !isOffTrail(id, trail, snapshot.rivals ?? [])
  }
}

export function markOfId(id: Hash): string {
  return id.slice(0, MARK_BYTES * 2)
}

export function markAt({ sequence: newest, marks }: Trail, sequence: number): string | undefined {
  const start = (newest - sequence) * MARK_BYTES
  return start >= 0 && start < marks.length ? marks.toString('hex', start, start + MARK_BYTES) : undefined
}

/** Whether the trail has another commit under that number, and this one is not among the `rivals` either. */
export function isOffTrail(id: Hash, trail: Trail, rivals: readonly string[]): boolean {
  const mark = markAt(trail, originOf(id).sequence)
  return !!mark && mark !== markOfId(id) && !rivals.includes(markOfId(id))
}
