import type { Database, Table } from '../db/database.js'
import type { Hash } from '../model/ids.js'
import { originOf, type Writer } from './commit.js'
import { storeKey } from './keys.js'
import type { Store } from './stores.js'
import {
  isOffTrail,
  markAt,
  markOfId,
  MAX_COVERED_RIVALS,
  trailsOf,
  type Coverage,
  type Trail,
} from './trails.js'

/** Remembers the trails of snapshots, so that a commit that has gone is not mistaken for another with its number. */
export class CoveredCommits {
  readonly trails: Table<Trail>
  /** The marks of the latest commits that count as covered although a trail has another under their number. */
  readonly rivals: Table<readonly string[]>

  constructor(database: Database) {
    this.trails = database.table('trails')
    this.rivals = database.table('covered rivals')
  }

  /** Whether the snapshots here cover another commit with that number, and not this one. */
  omit(store: Store, id: Hash): boolean {
    const trail = this.trails.get(storeKey(store.log) + originOf(id).writer)
    return !!trail && isOffTrail(id, trail, this.rivalsIn(store))
  }

  rivalsIn(store: Store): readonly string[] {
    return this.rivals.get(storeKey(store.log)) ?? []
  }

  /** Call it with each snapshot that is stored. */
  note(store: Store, snapshot: Coverage): void {
    for (const [writer, trail] of trailsOf(snapshot)) this.addTrail(store, writer, trail)
    this.addRivals(store, snapshot.rivals ?? [])
    for (const id of [...snapshot.heads, ...(snapshot.lastCommits ?? [])]) this.add(store, id)
  }

  /** Counts a commit as covered. */
  add(store: Store, id: Hash): void {
    if (this.omit(store, id)) this.addRivals(store, [markOfId(id)])
  }

  /** Keeps the trail that reaches furthest. Where the other differs, its commits are rivals. */
  private addTrail(store: Store, writer: Writer, { sequence, marks }: Trail): void {
    const key = storeKey(store.log) + writer
    const [old, trail] = [this.trails.get(key), { sequence, marks: Buffer.from(marks) }]
    const [kept, other] = old && old.sequence >= sequence ? [old, trail] : [trail, old]
    if (kept !== old) this.trails.put(key, kept)
    const rivals: string[] = []
    for (let at = other?.sequence ?? 0; other; at--) {
      const [mark, first] = [markAt(other, at), markAt(kept, at)]
      if (!mark || !first || mark === first) break
      rivals.unshift(mark)
    }
    this.addRivals(store, rivals)
  }

  private addRivals(store: Store, marks: readonly string[]): void {
    if (marks.length === 0) return
    const all = new Set([...this.rivalsIn(store), ...marks])
    this.rivals.put(storeKey(store.log), [...all].slice(-MAX_COVERED_RIVALS))
  }
}
