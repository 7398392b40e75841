/**
 * Format 1 recorded possible last copies in the `partial` field of rows and in four tables, and did not record what
 * a device had promised to its own user. So all shared content that is on the device becomes kept content.
 */
import { scan, type Database, type Table } from '../../db/database.js'
import type { TableName } from '../../db/schema.js'
import { deleteSome } from '../../log/keys.js'
import { bodyKey } from '../../model/branches.js'
import type { Content } from '../../model/content.js'
import type { ObjectId, StoreId } from '../../model/ids.js'
import type { Dot } from '../../model/version-vector.js'
import type { Replica } from '../../tree/replica.js'
import { isHeld, type Row } from '../../tree/rows.js'

interface Keepsake {
  readonly store: StoreId
  readonly id: ObjectId
  readonly contents: readonly Content[]
}

const STEP = 512
const OLD_TABLES = ['keepsakes', 'promised', 'undelivered', 'own versions dropped', 'revivals']

/** The schema lists only the tables of the present format. */
function oldTable<Value>(database: Database, name: string): Table<Value> {
  return database.table(name as TableName)
}

export function upgradeKeptContent(replica: Replica): void {
  const { database, objects } = replica
  const done = database.table<true>('upgrades done')
  if (done.get('kept content')) return
  const rows: Row[] = []
  const convert = (): void =>
    database.transact(() => rows.splice(0).forEach((row) => convertRow(replica, row)))
  for (const row of objects.all()) if (row.state.body && rows.push(row) === STEP) convert()
  convert()
  for (const [, keepsake] of scan(oldTable<Keepsake>(database, 'keepsakes')))
    database.transact(() => convertKeepsake(replica, keepsake))
  for (const name of OLD_TABLES)
    while (database.transact(() => deleteSome(oldTable(database, name), '', STEP)));
  database.transact(() => done.put('kept content', true))
}

function convertRow(replica: Replica, row: Row): void {
  const { database, stores, localContent, history, contents, rows } = replica
  const { partial = [] } = row as { partial?: readonly string[] }
  const storeId = stores.get(row.store)?.id ?? ''
  const isOwed = (dot: Dot): boolean =>
    ['promised', 'undelivered'].some((name) => oldTable(database, name).get(storeId + dot))
  const current = row.slot ? (row.state.body?.heads ?? []).map(({ dot }) => dot) : []
  for (const version of row.local ? [] : history.bodies(row)) {
    const { dot, value } = version
    const isHere = contents.chunks.sizeOf(value.content.hash) !== undefined
    // What a reader fetched of an on-demand file is only cached.
    const mayBeLast = current.includes(dot) ? isHeld(row, value) : isHere
    const owed = isOwed(dot)
    if (mayBeLast || owed || partial.includes(bodyKey(value))) localContent.kept.add(row, version, { owed })
  }
  // A row is stored without the fields that the present format lacks.
  if (partial.length > 0) rows.put(localContent.deliveredBy(row, partial))
}

/** A keepsake is content whose file is on its way to a store, or is in a store that is being fetched anew. */
function convertKeepsake(
  { stores, objects, localContent, grants }: Replica,
  { store, id, contents }: Keepsake,
): void {
  const heads = stores
    .all()
    .flatMap(({ number }) => objects.get({ store: number, id })?.state.body?.heads ?? [])
  // If this device lacks the store, the file's row in the store that it left goes on keeping the content.
  const number = stores.byId(store)?.number
  if (number === undefined) return
  const target = { store: number, id }
  for (const content of contents) {
    const dot = heads.find(({ value }) => value.content.hash === content.hash)?.dot
    localContent.kept.add(target, { dot, value: { content } })
    grants.add(target, content)
  }
}
