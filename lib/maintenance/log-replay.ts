import type { Shelf } from '../checkpoints/shelf.js'
import { decodePage } from '../model/checkpoint.js'
import { recordsIn } from '../model/commit.js'
import { sha256, type UserId } from '../model/ids.js'
import { joinRecord, type ObjectRecord } from '../model/records.js'
import { isAccessRecord } from '../model/rights.js'
import { digestOf } from '../model/store-version.js'
import type { Replica } from '../replica/replica.js'
import type { Store } from '../replica/stores.js'
import type { Breathe } from './breather.js'

/**
 * Brings back the objects that a rebuild of the database lost or left out of date, by joining the store's checkpoints
 * and commits into its tree again. Every record that it reads has passed its checksum.
 */
export async function replayLog(
  replica: Replica,
  shelf: Shelf,
  store: Store,
  breathe: Breathe,
): Promise<void> {
  const { database, log, objects, tree } = replica
  const isNews = (record: ObjectRecord): boolean => {
    const row = objects.get({ store: store.number, id: record.object })
    if (!row) return true
    if (record.type === 'alias') return objects.resolve(store.number, record.target) !== row.id
    return digestOf(row.id, joinRecord(row.state, record), row.aliases) !== row.digest
  }
  const join = (records: readonly ObjectRecord[], user: UserId | undefined): void => {
    const news = records.filter(isNews)
    if (news.length > 0) database.transact(() => tree.apply(store.number, news, user))
  }
  for (const { author, pages } of shelf.of(store)) {
    for (const hash of pages) {
      const page = shelf.page(store, hash)
      if (page && sha256(page) === hash) join(decodePage(page), author.user.id)
      await breathe(page?.length)
    }
  }
  for (let position = 1; position <= log.length(store); position++) {
    const commit = log.at(store, position)
    const records = commit ? recordsIn(commit).filter((record) => !isAccessRecord(record)) : []
    join(records, commit && log.cardOf(store, commit.writer)?.user.id)
    await breathe(commit?.signed.body.length)
  }
  database.transact(() => objects.recount(store.number))
}
