import { FileError } from '../base/errors.js'
import { scan, sortable, type Table } from '../db/database.js'
import type { Content } from '../model/content.js'
import { LocalDraft, type DraftRecord } from './draft.js'
import { Extents } from './extents.js'
import type { Parts } from './parts.js'
import type { Piece } from './pieces.js'

/** Every draft, with one object for each. */
export class Drafts {
  private readonly records: Table<DraftRecord>
  private readonly extents: Table<Piece>
  private readonly opened = new Map<number, LocalDraft>()
  /** Outlives a rollback, so that an object left over from one never stands for a later draft. */
  private lastId = 0

  constructor(private readonly parts: Parts) {
    this.records = parts.database.table('content.drafts')
    this.extents = parts.database.table('content.extents')
  }

  create(base: Content): LocalDraft {
    const { database, totals, retention } = this.parts
    retention.protect(base)
    return database.transact(() => {
      this.lastId = totals.add('drafts', Math.max(0, this.lastId - totals.get('drafts')) + 1)
      const id = this.lastId
      this.records.put(sortable(id), { base, baseEnd: base.size, size: base.size, revision: 0 })
      database.onRollback(() => this.opened.delete(id))
      return this.instantiate(id)
    })
  }

  open(id: number): LocalDraft {
    if (!this.records.get(sortable(id))) throw new FileError('EIO', `There is no draft ${id}`)
    const opened = this.opened.get(id)
    if (opened) return opened
    const draft = this.instantiate(id)
    draft.extents.load()
    return draft
  }

  all(): LocalDraft[] {
    return Array.from(scan(this.records), ([key]) => this.open(parseInt(key, 16)))
  }

  bases(): Content[] {
    return Array.from(scan(this.records), ([, { base }]) => base)
  }

  private instantiate(id: number): LocalDraft {
    const { database } = this.parts
    const key = sortable(id)
    const set = (record: DraftRecord | undefined): void => {
      if (record) return this.records.put(key, record)
      this.records.delete(key)
      database.afterCommit(() => this.opened.delete(id))
    }
    const extents = new Extents(database, this.extents, id)
    const draft = new LocalDraft(id, extents, { get: () => this.records.get(key), set }, this.parts)
    this.opened.set(id, draft)
    return draft
  }
}
