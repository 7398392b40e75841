import { ProtocolError } from '../base/errors.js'
import type { Job } from '../base/jobs.js'
import { sortable, type Table } from '../db/database.js'
import type { Context } from '../log/context.js'
import type { Ref } from '../log/keys.js'
import type { Content } from '../model/content.js'
import type { StoreNumber } from '../model/ids.js'
import type { LocalContent } from './local-content.js'
import type { Objects } from './objects.js'

interface Relocation extends Ref {
  readonly content: Content
  /** Only chunks of this store. Without it, those of any. */
  readonly from?: StoreNumber
}

const STEP = 512

/** Lets an object's store serve those chunks of a content that are here under another store. */
export class Grants {
  readonly worker: Job
  private readonly jobs: Table<Relocation>
  private walk: { readonly key: string; readonly chunks: ReturnType<Context['contents']['walk']> } | undefined

  constructor(
    private readonly context: Context,
    private readonly objects: Objects,
    private readonly localContent: LocalContent,
  ) {
    this.jobs = context.database.table('grants')
    this.worker = context.jobs.addResumable('offer moved content to peers', () => this.step())
    localContent.returned.on((ref, content) => this.add(ref, content))
  }

  add({ store, id }: Ref, content: Content, from?: StoreNumber): void {
    if (content.size === 0) return
    this.jobs.put(sortable(this.context.counters.next('grant')), { store, id, content, from })
    this.worker.wake()
  }

  private step(): boolean {
    const { contents, database } = this.context
    database.onRollback(() => (this.walk = undefined))
    let left = STEP
    for (const [key, job] of this.jobs.range({ limit: STEP / 8 })) {
      if (this.walk?.key !== key) this.walk = { key, chunks: contents.walk(job.content) }
      for (let chunk = this.next(); chunk; chunk = this.next()) {
        const owners = contents.chunks.storesOf(chunk.hash)
        const allowed =
          owners && !owners.includes(job.store) && (job.from === undefined || owners.includes(job.from))
        if (allowed) contents.chunks.grant(chunk.hash, job.store)
        if (--left <= 0) return true
      }
      this.jobs.delete(key)
      const row = this.objects.get(job)
      if (row?.slot && this.localContent.kept.has(job.store, job.content)) this.localContent.announce(row)
      left--
    }
    return left < STEP
  }

  private next(): { readonly hash: Content['hash'] } | undefined {
    try {
      const next = this.walk?.chunks.next()
      return next?.done === false ? next.value : undefined
    } catch (error) {
      if (error instanceof ProtocolError) return undefined
      throw error
    }
  }
}
