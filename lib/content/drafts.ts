import { FileError } from '../base/errors.js'
import { scan, sortable, type Table } from '../db/database.js'
import type { Content } from '../model/content.js'
import { Draft, type DraftRecord } from './draft.js'
import { Extents } from './extents.js'
import type { Parts } from './parts.js'
import type { Piece } from './pieces.js'

/** Creates and opens drafts. Opening one twice gives the same object. */
export class Drafts {
  private readonly records: Table<DraftRecord>
  private readonly extents: Table<Piece>
  private readonly opened = new Map<number, Draft>()
  /** A rollback does not lower this, or a Draft left over from that transaction would share a later draft's id. */
  private lastId = 0

  constructor(private readonly parts: Parts) {
    this.records = parts.database.table('content.drafts')
    this.extents = parts.database.table('content.extents')
  }

  create(base: Content): Draft {
    const { database, totals, retention } = this.parts
    retention.needed.emit(base)
    return database.transact(() => {
      this.lastId = totals.add('drafts', Math.max(0, this.lastId - totals.get('drafts')) + 1)
      const id = this.lastId
      this.records.put(sortable(id), { base, baseEnd: base.size, size: base.size, revision: 0 })
      database.onRollback(() => this.opened.delete(id))
      return this.instantiate(id)
    })
  }

  open(id: number): Draft {
    if (!this.records.get(sortable(id))) throw new FileError('EIO', `There is no draft ${id}`)
    const opened = this.opened.get(id)
    if (opened) return opened
    const draft = this.instantiate(id)
    draft.extents.load()
    return draft
  }

  all(): Draft[] {
    return Array.from(scan(this.records), ([key]) => this.open(parseInt(key, 16)))
  }

  bases(): Content[] {
    return Array.from(scan(this.records), ([, { base }]) => base)
  }

  private instantiate(id: number): Draft {
    const extents = new Extents(this.parts.database, this.extents, id)
    const draft = new Draft(id, extents, this.records, this.parts, () => this.opened.delete(id))
    this.opened.set(id, draft)
    return draft
  }
}
