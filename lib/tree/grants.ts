import { ProtocolError } from '../base/errors.js'
import type { Job } from '../base/jobs.js'
import { sortable, type Table } from '../db/database.js'
import type { Ref } from '../log/keys.js'
import type { Content } from '../model/content.js'
import type { StoreNumber } from '../model/ids.js'
import type { Uses } from './replica.js'

/** A content whose chunks the object's store is yet to be granted. */
interface PendingGrant extends Ref {
  readonly content: Content
  /** If set, only chunks that this store has are granted. */
  readonly from?: StoreNumber
}

const STEP = 512

/**
 * A chunk is served only to members of the stores that it is filed under. When a file moves to another store, its chunks
 * are granted to that store too. A file may have very many, so this is done in the background, in steps.
 */
export class Grants {
  private readonly job: Job
  private readonly pending: Table<PendingGrant>
  /** How far the first pending grant has got. After a restart it begins again. */
  private walk: { readonly key: string; readonly chunks: ReturnType<Uses['contents']['walk']> } | undefined

  constructor(private readonly replica: Uses<'objects' | 'localContent'>) {
    this.pending = replica.database.table('grants')
    this.job = replica.jobs.addResumable('offer moved content to peers', () => this.step())
  }

  add({ store, id }: Ref, content: Content, from?: StoreNumber): void {
    if (content.size === 0) return
    this.pending.put(sortable(this.replica.counters.next('grant')), { store, id, content, from })
    this.job.wake()
  }

  private step(): boolean {
    const { contents, database, objects, localContent } = this.replica
    database.onRollback(() => (this.walk = undefined))
    let left = STEP
    for (const [key, grant] of this.pending.range({ limit: STEP / 8 })) {
      if (this.walk?.key !== key) this.walk = { key, chunks: contents.walk(grant.content) }
      for (let chunk = this.nextChunk(); chunk; chunk = this.nextChunk()) {
        const owners = contents.chunks.storesOf(chunk.hash)
        const allowed =
          owners && !owners.includes(grant.store) && (grant.from === undefined || owners.includes(grant.from))
        if (allowed) contents.chunks.grant(chunk.hash, grant.store)
        if (--left <= 0) return true
      }
      this.pending.delete(key)
      const row = objects.get(grant)
      if (row?.slot && localContent.kept.has(grant.store, grant.content)) localContent.announce(row)
      left--
    }
    return left < STEP
  }

  /** A peer may have sent a malformed index chunk. The walk then ends there. */
  private nextChunk(): { readonly hash: Content['hash'] } | undefined {
    try {
      const next = this.walk?.chunks.next()
      return next?.done === false ? next.value : undefined
    } catch (error) {
      if (error instanceof ProtocolError) return undefined
      throw error
    }
  }
}
