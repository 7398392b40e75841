// Repairs objects from the signed records in their store's snapshots and commits.
import type { Pace } from '../../base/pace.js'
import { recordsIn } from '../../log/commit.js'
import { decodePage } from '../../log/snapshot.js'
import type { Store } from '../../log/stores.js'
import { isAccessRecord } from '../../members/rights.js'
import { bodyKey } from '../../model/branches.js'
import { sha256, type UserId } from '../../model/ids.js'
import type { Body } from '../../model/object.js'
import { joinRecord, type ObjectRecord } from '../../model/records.js'
import type { Version } from '../../model/register.js'
import { digestOf } from '../../model/store-version.js'
import type { SnapshotStore } from '../../snapshots/snapshot-store.js'
import { firstAbsent } from '../../sync/transfer/download.js'
import type { Uses } from '../../tree/replica.js'
import type { Row } from '../../tree/rows.js'
import { checkCommit } from './log-checker.js'

type Parts = Uses<'objects' | 'rows' | 'localContent' | 'tree' | 'log'>

/** Brings back the objects that a rebuild of the database lost or left out of date. */
export async function replayLog(
  replica: Parts,
  snapshots: SnapshotStore,
  store: Store,
  pace: Pace,
): Promise<void> {
  const { database, objects, tree, rows } = replica
  const changesTree = (record: ObjectRecord): boolean => {
    const row = objects.get({ store: store.number, id: record.object })
    if (!row) return true
    if (record.type === 'alias') return objects.resolve(store.number, record.target) !== row.id
    return digestOf(row.id, joinRecord(row.state, record), row.aliases) !== row.digest
  }
  for await (const [records, user] of signedRecords(replica, snapshots, store, pace)) {
    const missing = records.filter(changesTree)
    if (missing.length > 0) database.transact(() => tree.apply(store.number, missing, user))
  }
  database.transact(() => rows.recount(store.number))
}

/**
 * Corrects files that do not read because their record names other content than their author signed. A record that
 * was damaged before it got its checksum passes that checksum, so only the log can tell.
 */
export async function correctContent(
  replica: Parts,
  snapshots: SnapshotStore,
  store: Store,
  files: readonly Row[],
  pace: Pace,
): Promise<void> {
  const { contents, database, objects } = replica
  const ids = new Set(files.flatMap(({ id, aliases = [] }) => [id, ...aliases]))
  for await (const [records] of signedRecords(replica, snapshots, store, pace)) {
    for (const record of records) {
      if (record.type !== 'body' || !ids.has(record.object)) continue
      const { content } = record.version.value
      if (await firstAbsent(replica, content, (hash) => contents.chunks.isIn(hash, store.number))) continue
      const row = objects.get({ store: store.number, id: record.object })
      if (row) database.transact(() => correct(replica, row, record.version))
    }
  }
}

function correct({ localContent, rows }: Parts, row: Row, signed: Version<Body>): void {
  const { body } = row.state
  const wrong = body?.heads.find(({ dot }) => dot === signed.dot)
  if (!body || !wrong || bodyKey(wrong.value) === bodyKey(signed.value)) return
  const heads = body.heads.map((head) => (head === wrong ? signed : head))
  localContent.kept.release(row.store, wrong.value.content)
  rows.put({ ...row, state: { ...row.state, body: { ...body, heads } } })
  localContent.hold(row, bodyKey(signed.value))
}

/** The records of each sound page and commit, with the user who signed them. */
async function* signedRecords(
  { log }: Uses<'log'>,
  snapshots: SnapshotStore,
  store: Store,
  pace: Pace,
): AsyncGenerator<[readonly ObjectRecord[], UserId | undefined]> {
  for (const { author, pages } of unlessDamaged(() => snapshots.of(store)) ?? []) {
    for (const hash of pages) {
      const page = snapshots.page(store, hash)
      if (page && sha256(page) === hash) yield [decodePage(page), author.user.id]
      await pace(page?.length)
    }
  }
  for (let position = 1; position <= log.length(store); position++) {
    const commit = unlessDamaged(() => {
      const found = log.at(store, position)
      if (found) checkCommit(store, found)
      return found
    })
    if (!commit) continue
    yield [
      recordsIn(commit).filter((it) => !isAccessRecord(it)),
      log.certificateOf(store, commit.writer)?.user.id,
    ]
    await pace(commit.signed.body.length)
  }
}

/** A damaged commit or snapshot is skipped here. The checker reports it. */
function unlessDamaged<Result>(read: () => Result): Result | undefined {
  try {
    return read()
  } catch {
    return undefined
  }
}
