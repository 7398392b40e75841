import { encodedLength } from '../base/codec.js'
import { DatabaseDamage } from '../db/records.js'
import type { WriterFacts } from '../log/commit-log.js'
import { keyOf, storeKey } from '../log/keys.js'
import {
  encodePage,
  isPastOf,
  signSnapshot,
  type Header,
  type Snapshot,
  type WriterSummary,
} from '../log/snapshot.js'
import type { Store } from '../log/stores.js'
import { Trails } from '../log/trails.js'
import type { Certificate } from '../members/certificates.js'
import { sha256, type Hash } from '../model/ids.js'
import { aliasRecords, objectRecordCodec, recordsOf, type ObjectRecord } from '../model/records.js'
import { changeTime } from '../model/register.js'
import { covers } from '../model/version-vector.js'
import type { Uses } from '../tree/replica.js'
import type { Row } from '../tree/rows.js'
import type { Omissions } from './omissions.js'
import type { SnapshotStore } from './snapshot-store.js'

type Parts = Uses<
  'identity' | 'objects' | 'feed' | 'stores' | 'history' | 'unlisted' | 'log' | 'appender' | 'memberLog'
>

const PAGE_BYTES = 64 * 1024
const STEP = 128
/** If more objects than this change during the walk, it is given up, and tried again later. */
const MAX_CHANGED = 50_000

/**
 * Writes a snapshot of a store whose outbox is empty, while the store goes on changing. An object that changes
 * before the walk reaches it is taken as it was, so the result is exactly the state at the start.
 *
 * If it or an earlier snapshot leaves out deleted objects, it is returned for the `Applier`. Otherwise it is stored.
 */
export async function makeSnapshot(
  replica: Parts,
  snapshotStore: SnapshotStore,
  store: Store,
  omissions: Omissions,
  wanted: () => boolean,
): Promise<Snapshot | undefined> {
  const { objects, log, identity, database, env, stores, unlisted, feed } = replica
  const [summary, position] = [summarise(replica, store), log.length(store)]
  const earlier = new Map<string, Row | undefined>()
  const save = (hash: Hash, page: Buffer): void =>
    database.transact(() => snapshotStore.putPage(store, hash, page))
  const state = new PageWriter(save)
  let [steps, reached, latest, past] = [0, '', 0, 0]
  let unseen = objects.digest(store.number)

  const include = (row: Row): void => {
    omissions.noteIncluded(row)
    for (const record of recordsFor(replica, row)) {
      if ('version' in record) latest = Math.max(latest, changeTime(record.version))
      if (isPastOf(row.state, record)) past++
      else state.add(record)
    }
  }
  /** Returns whether to go on. A row that has changed is no longer in the trash as it was, so it has not expired. */
  const add = async (row: Row | undefined, hasChanged = false): Promise<boolean> => {
    unseen ^= row?.digest ?? 0n
    if (row?.digest !== undefined && (hasChanged || !omissions.takes(row))) include(row)
    if (++steps % STEP === 0) await (database.backpressure() ?? env.clock.pause())
    return wanted() && stores.isIntact(store) && earlier.size <= MAX_CHANGED
  }

  const stopWatching = feed.on((before, after) => {
    const row = (before ?? after) as Row
    if (row.store === store.number && keyOf(row) > reached && !earlier.has(keyOf(row)))
      earlier.set(keyOf(row), before)
  })
  try {
    for (const row of objects.all(storeKey(store.number))) {
      reached = keyOf(row)
      if (!(await add(earlier.has(reached) ? undefined : row))) return undefined
    }
  } finally {
    stopWatching()
  }
  for (const row of earlier.values()) if (!(await add(row, true))) return undefined
  for (const folder of omissions.neededFolders()) include(folder)
  // A damaged page can hide objects, and a new device would never learn of those that a snapshot leaves out.
  if (unseen !== 0n) throw new DatabaseDamage("a store's objects do not add up to its version")
  const { pages, records } = state.finish()
  // History that this device has left unfetched was large for the tree.
  if (unlisted.in(store.number)?.state === 'lazy') past += records
  const trails = await new Trails(log, store, snapshotStore.of(store)).make(summary.writers, () =>
    env.clock.pause(),
  )
  if (!wanted() || !stores.isIntact(store)) return undefined
  const snapshot = signSnapshot(identity.keys, {
    ...summary,
    trails,
    pages,
    records,
    history: { records: past, latest },
    forgotten: omissions.latest || undefined,
  })
  if (snapshot.forgotten) return snapshot
  database.transact(() => snapshotStore.add(store, snapshot, position))
  return undefined
}

class PageWriter {
  private readonly pages: Hash[] = []
  private page: ObjectRecord[] = []
  private bytes = 0
  private records = 0

  constructor(private readonly save: (hash: Hash, page: Buffer) => void) {}

  add(record: ObjectRecord): void {
    this.page.push(record)
    this.records++
    if ((this.bytes += encodedLength(objectRecordCodec, record)) >= PAGE_BYTES) this.closePage()
  }

  finish(): { pages: Hash[]; records: number } {
    if (this.page.length > 0) this.closePage()
    return { pages: this.pages, records: this.records }
  }

  private closePage(): void {
    const encoded = encodePage(this.page)
    const hash = sha256(encoded)
    this.save(hash, encoded)
    this.pages.push(hash)
    this.page = []
    this.bytes = 0
  }
}

/** A row's state, and then the versions in its history that the state has replaced. */
function recordsFor({ history }: Parts, row: Row): ObjectRecord[] {
  const aliases = aliasRecords(row.id, row.aliases)
  const past = [...history.records(row)].filter(({ type, version }) =>
    covers(row.state[type]?.replaced ?? [], version.dot),
  )
  return [...aliases, ...recordsOf(row.id, row.state), ...past]
}

function summarise(
  { log, appender, memberLog, identity }: Parts,
  store: Store,
): Omit<Header, 'pages' | 'records' | 'history'> {
  const certificates: Certificate[] = []
  const positions = new Map<string, number>()
  const writers = log.knowledge(store).map(({ writer, sequence }): WriterSummary => {
    const { certificate } = log.factsOf(store, writer) as WriterFacts
    const position = positions.get(certificate.signature) ?? certificates.push(certificate) - 1
    positions.set(certificate.signature, position)
    return { writer, sequence, certificate: position }
  })
  return {
    store: store.id,
    author: identity.certificate,
    entry: memberLog.of(store).latest,
    heads: log.heads(store),
    writers,
    lastCommits: writers.flatMap(({ writer }) => log.lastOf(store, writer) ?? []),
    rivals: log.rivalMarks(store),
    certificates,
    introductions: appender.introductionsIn(store),
  }
}
