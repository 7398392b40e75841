import { scan } from '../../db/database.js'
import { Expiry } from '../../features/history/expiry.js'
import { savedEdits, type SavedEdit } from '../../files/edits.js'
import { deleteSome } from '../../log/keys.js'
import { bodyKey, type SeenBody } from '../../model/branches.js'
import type { Content } from '../../model/content.js'
import { ROOT, type ObjectId, type StoreId } from '../../model/ids.js'
import { hasUnseenContent, isTrashed } from '../../model/places.js'
import type { Dot } from '../../model/version-vector.js'
import type { Replica } from '../../tree/replica.js'
import { isHeld, type Row } from '../../tree/rows.js'
import { Settings } from '../../tree/settings.js'
import { finishResets } from './resets.js'
import { restateOldChanges, upgradeMembers } from './members.js'
import { oldTable } from './old-table.js'
import { upgradeGaps } from './snapshots.js'

/** An edit as format 1 saved it. */
interface OldEdit extends SavedEdit {
  /** Whether the draft's base was on this device. The present format names its store. */
  readonly whole?: boolean
  /** The version that a failed rewrite had replaced. */
  readonly torn?: SeenBody
}

interface Keepsake {
  readonly store: StoreId
  readonly id: ObjectId
  readonly contents: readonly Content[]
}

const STEP = 512
const OLD_TABLES = ['keepsakes', 'promised', 'undelivered', 'own versions dropped', 'revivals']

/**
 * Brings the tables of an older home to the present format. It runs at every start, so each step is idempotent.
 *
 * On a full disk the home opens for reading. Nothing changes until the upgrade has succeeded, since garbage
 * collection would take content that has yet to be listed as kept.
 */
export function upgradeReplica(replica: Replica): void {
  restateOldChanges(replica)
  const upgrade = (): void => {
    upgradeMembers(replica)
    startOwnTime(replica)
    upgradeKeptContent(replica)
    upgradeDrafts(replica)
    dateDeletions(replica)
    finishResets(replica)
    upgradeGaps(replica)
  }
  try {
    upgrade()
  } catch (error) {
    replica.env.log.warn('The home cannot be upgraded yet. Reading works; each write will try again', error)
    replica.database.beforeNextTransaction(upgrade)
  }
}

/**
 * Starts the device's own count of time. Format 1 stamped history and trash with the wall clock. Those stamps lie far
 * ahead of the count, so the pruner restarts them, and nothing expires early whatever the clock says.
 *
 * Format 1 did not note what the snapshots that it took had left out. It refused any time older than `history-days`,
 * and that bound is kept here, counted from the last change to a store's top folder.
 */
function startOwnTime(replica: Replica): void {
  const { database, objects, stores, ownTime } = replica
  if (ownTime.isSaved) return
  const expiry = new Expiry(replica, new Settings(database))
  database.transact(() => {
    const now = ownTime.stamp()
    for (const { number } of stores.all()) {
      const top = objects.get({ store: number, id: ROOT })
      if (top && objects.hasChildren(top)) expiry.cutAt(top.ctime - expiry.keepMs, now - expiry.keepMs)
    }
  })
}

/**
 * Format 1 recorded possible last copies in the `partial` field of rows and in four tables, and did not record what
 * a device had promised to its own user. So all shared content that is on the device becomes kept content.
 */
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
  // Storing the row again drops `partial`, which the present format lacks.
  if (partial.length > 0) rows.put(localContent.deliveredBy(row, partial))
  // Format 1 hid an edit that an undone move had taken along. A new device would show it, so this one must too.
  if (!row.slot && hasUnseenContent(row.state)) replica.tree.review(row)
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

/**
 * Format 1 did not note where in the log a deletion was. Each counts as made now, so its tombstone stays until the other
 * devices have caught up with the upgrade.
 */
function dateDeletions({ database, objects, stores, log, rows }: Replica): void {
  const done = database.table<true>('upgrades done')
  if (done.get('deletions')) return
  const deleted: Row[] = []
  const date = (row: Row): Row =>
    rows.put({ ...row, deletedAt: log.length(stores.latest({ number: row.store })) + 1 })
  const convert = (): void => database.transact(() => deleted.splice(0).forEach(date))
  for (const row of objects.all()) {
    const isUndated = !row.deletedAt && row.state.place?.heads.some(({ value }) => isTrashed(value))
    if (isUndated && deleted.push(row) === STEP) convert()
  }
  convert()
  database.transact(() => done.put('deletions', true))
}

function upgradeDrafts({ database, objects }: Replica): void {
  const edits = savedEdits(database)
  for (const [key, { whole, torn, ...edit }] of scan<OldEdit>(edits)) {
    if (whole === undefined) continue
    const row = edit.inode === undefined ? undefined : objects.byInode(edit.inode)
    const store = whole ? row?.store : undefined
    database.transact(() => edits.put(key, { ...edit, store, local: row && !!row.local, failed: !!torn }))
  }
}
