import { count } from '../../base/count.js'
import { ProtocolError } from '../../base/errors.js'
import type { Pace } from '../../base/pace.js'
import {
  countMissing,
  readCommit,
  recordsIn,
  sequencesOf,
  verifyCommit,
  type Commit,
  type KnowledgeVector,
  type Writer,
} from '../../log/commit.js'
import { decodePage, verifySnapshot, type Snapshot } from '../../log/snapshot.js'
import { isClearing, type Store } from '../../log/stores.js'
import { bodyKey } from '../../model/branches.js'
import { sha256, type Hash, type UserId } from '../../model/ids.js'
import type { Body } from '../../model/object.js'
import { joinRecord, type ObjectRecord } from '../../model/records.js'
import type { Version } from '../../model/register.js'
import { digestOf } from '../../model/store-version.js'
import type { SnapshotStore } from '../../snapshots/snapshot-store.js'
import { PeerUnavailable, type Peer } from '../../sync/peer.js'
import { firstAbsent } from '../../sync/transfer/download.js'
import { attributedRecordsOf } from '../../tree/attribution.js'
import type { Uses } from '../../tree/replica.js'
import type { Row } from '../../tree/rows.js'

/** Where sound commits and snapshots come from. Without a daemon there are none. */
export interface LogSources {
  peersIn(store: Store): Peer[]
  /** Makes a snapshot of the store or, if this device may not, fetches one. */
  renewSnapshot(store: Store): Promise<void>
}

interface DamagedSnapshot {
  readonly id: Hash
  /** Absent if its header is damaged. */
  readonly snapshot?: Snapshot
  /** The pages that are damaged or missing. */
  readonly pages: readonly Hash[]
}

interface LogDamage {
  /** The commits that ought to be in the log and are missing or damaged. Each writer's are in order. */
  readonly lost: KnowledgeVector
  /** The positions in the log that hold something other than a sound commit of this store. */
  readonly unsound: readonly number[]
}

/**
 * Checks one store's commits and snapshots. This device applied them when they arrived, and keeps them to serve its
 * peers. If they are damaged, those that a peer has are fetched again, and a new snapshot stands in for the rest.
 * If the store's objects are damaged, they are repaired from these signed records.
 */
export class LogRepairer {
  constructor(
    private readonly replica: Uses<
      'identity' | 'objects' | 'rows' | 'stores' | 'history' | 'localContent' | 'tree' | 'log'
    >,
    private readonly snapshots: SnapshotStore,
    private readonly sources: LogSources,
    private readonly store: Store,
    private readonly pace: Pace,
  ) {}

  /** Reads all commits and snapshots, and says what is wrong with them. */
  async *problems(): AsyncGenerator<string> {
    const { replica, store } = this
    const { lost, unsound } = await this.checkLog()
    const commits = Math.max(lost.length, unsound.length)
    if (commits > 0) yield `its log has ${count(commits, 'damaged or missing commit')}`
    const damaged = await this.checkSnapshots()
    for (const { snapshot, pages } of damaged)
      yield `its checkpoint has ${snapshot ? count(pages.length, 'damaged or missing page') : 'a damaged header'}`
    const now = replica.stores.get(store.number)
    if (damaged.length > 0 || !now || isClearing(now)) return
    if (!this.snapshots.tally(now).isLacking && !this.isCovered(replica.log.floor(now), now))
      yield 'it has no checkpoint for the commits that it has dropped'
  }

  /** `mayRenew` must be false while records are damaged, because a new snapshot would sign and spread them. */
  async repair(mayRenew: boolean): Promise<void> {
    const { snapshots, store } = this
    const { database, log } = this.replica
    for (const { id, snapshot, pages } of await this.checkSnapshots()) {
      const lostPages: Hash[] = []
      for (const hash of pages) if (!(await this.fetchPage(hash))) lostPages.push(hash)
      database.transact(() => {
        for (const hash of lostPages) snapshots.dropPage(store, hash)
        if (!snapshot || lostPages.length > 0) snapshots.drop(store, id)
      })
    }
    const damage = await this.checkLog()
    let { lost } = damage
    for (const peer of this.sources.peersIn(store)) lost = await this.fetchCommits(peer, lost, damage.unsound)
    if (mayRenew && !(this.isCovered(lost) && this.isCovered(log.floor(store))))
      await this.sources.renewSnapshot(store)
    if (!this.isCovered(lost)) return
    const { unsound } = await this.checkLog()
    database.transact(() => log.giveUp(store, lost, unsound))
  }

  /** Brings back the objects that a rebuild of the database lost or left out of date. */
  async replay(): Promise<void> {
    const { database, objects, tree, rows } = this.replica
    const { store } = this
    const changesTree = (record: ObjectRecord): boolean => {
      const row = objects.get({ store: store.number, id: record.object })
      if (!row) return true
      if (record.type === 'alias') return objects.resolve(store.number, record.target) !== row.id
      return digestOf(row.id, joinRecord(row.state, record), row.aliases) !== row.digest
    }
    for await (const [records, user] of this.signedRecords(false)) {
      const missing = records.filter(changesTree)
      if (missing.length > 0) database.transact(() => tree.apply(store.number, missing, user))
    }
    database.transact(() => rows.recount(store.number))
  }

  /**
   * Corrects files that do not read because their record names other content than their author signed. A record that
   * was damaged before it got its checksum passes that checksum, so only the log can tell.
   */
  async correctContent(files: readonly Row[]): Promise<void> {
    const { replica, store } = this
    const { contents, database, objects } = replica
    const ids = new Set(files.flatMap(({ id, aliases = [] }) => [id, ...aliases]))
    for await (const [records] of this.signedRecords()) {
      for (const record of records) {
        if (record.type !== 'body' || !ids.has(record.object)) continue
        const { content } = record.version.value
        if (await firstAbsent(replica, content, (hash) => contents.chunks.isIn(hash, store.number))) continue
        const row = objects.get({ store: store.number, id: record.object })
        if (row) database.transact(() => this.correct(row, record.version))
      }
    }
  }

  private correct(row: Row, signed: Version<Body>): void {
    const { localContent, rows } = this.replica
    const { body } = row.state
    const wrong = body?.heads.find(({ dot }) => dot === signed.dot)
    if (!body || !wrong || bodyKey(wrong.value) === bodyKey(signed.value)) return
    const heads = body.heads.map((head) => (head === wrong ? signed : head))
    localContent.kept.release(row.store, wrong.value.content)
    rows.put({ ...row, state: { ...row.state, body: { ...body, heads } } })
    localContent.hold(row, bodyKey(signed.value))
  }

  /** The records of each sound page and commit, with the user who signed them. */
  private async *signedRecords(
    withForgotten = true,
  ): AsyncGenerator<[readonly ObjectRecord[], UserId | undefined]> {
    const { snapshots, store } = this
    const { log } = this.replica
    const all = unlessDamaged(() => snapshots.of(store)) ?? []
    const forgotten = all.find((it) => it.forgotten)?.writers ?? []
    for (const { author, pages } of all) {
      for (const hash of pages) {
        const page = snapshots.page(store, hash)
        if (page && sha256(page) === hash) yield [decodePage(page), author.user.id]
        await this.pace(page?.length)
      }
    }
    for (let position = 1; position <= log.length(store); position++) {
      const commit = unlessDamaged(() => {
        const found = log.at(store, position)
        if (found) this.checkCommit(found)
        return found
      })
      if (!commit || (!withForgotten && countMissing([commit], forgotten) === 0)) continue
      yield [
        attributedRecordsOf(this.replica, store, commit),
        log.certificateOf(store, commit.writer)?.user.id,
      ]
      await this.pace(commit.signed.body.length)
    }
  }

  /** Reads the header and the pages of each of a store's snapshots. */
  private async checkSnapshots(): Promise<DamagedSnapshot[]> {
    const { snapshots, store } = this
    const damaged: DamagedSnapshot[] = []
    for (const id of snapshots.idsOf(store)) {
      const snapshot = this.readIfSound(id)
      const pages: Hash[] = []
      for (const hash of snapshot?.pages ?? []) {
        const page = snapshots.page(store, hash)
        if (!page || sha256(page) !== hash) pages.push(hash)
        await this.pace(page?.length)
      }
      if (!snapshot || pages.length > 0) damaged.push({ id, snapshot, pages })
    }
    // A snapshot that a newer one replaced during the check has lost its pages on purpose.
    return damaged.filter(({ id }) => snapshots.idsOf(store).includes(id))
  }

  /** Whether snapshots with sound headers stand in for these commits. */
  private isCovered(commits: KnowledgeVector, store = this.store): boolean {
    const vectors = this.snapshots.idsOf(store).map((id) => this.readIfSound(id, store)?.writers ?? [])
    // `countMissing` uses the last entry for each writer, so that must be the highest.
    const reach = vectors.flat().sort((a, b) => a.sequence - b.sequence)
    return countMissing(commits, reach) === 0
  }

  private readIfSound(id: Hash, store = this.store): Snapshot | undefined {
    return unlessDamaged(() => {
      const signed = this.snapshots.header(store, id)
      const snapshot = signed && this.snapshots.read(signed)
      if (snapshot) verifySnapshot(snapshot)
      return snapshot
    })
  }

  /** Throws unless the commit is whole, signed and the store's. */
  private checkCommit(commit: Commit): void {
    verifyCommit(commit)
    recordsIn(commit)
    if (commit.store !== this.store.id) throw new ProtocolError('a commit belongs to another store')
  }

  /** Reads all of a store's commits. */
  private async checkLog(): Promise<LogDamage> {
    const { replica, store } = this
    const { log, stores } = replica
    const [length, knowledge] = [log.length(store), log.knowledge(store)]
    const found = new Map<Writer, Set<number>>()
    const unsound: number[] = []
    for (let position = 1; position <= length; position++) {
      let bytes = 0
      try {
        const commit = log.at(store, position)
        if (commit) {
          const { writer, sequence, signed } = commit
          bytes = signed.body.length
          this.checkCommit(commit)
          if (log.positionOf(store, readCommit(signed)) === position)
            found.set(writer, (found.get(writer) ?? new Set<number>()).add(sequence))
        }
      } catch {
        unsound.push(position)
      }
      await this.pace(bytes)
    }
    if (!stores.isIntact(store)) return { lost: [], unsound: [] }
    // The commits up to the floor were dropped on purpose, perhaps during this check, because a snapshot covers them.
    const gone = sequencesOf(log.floor(store))
    const lost: KnowledgeVector[number][] = []
    for (const { writer, sequence: known } of knowledge) {
      // A revert during this check has taken commits out on purpose, too.
      const last = Math.min(known, log.sequenceOf(store, writer))
      for (let sequence = (gone.get(writer) ?? 0) + 1; sequence <= last; sequence++)
        if (!found.get(writer)?.has(sequence)) lost.push({ writer, sequence })
    }
    return { lost, unsound }
  }

  private async fetchPage(hash: Hash): Promise<boolean> {
    const { replica, snapshots, store } = this
    for (const peer of this.sources.peersIn(store)) {
      const { page } = (await peer.request('page', { store: store.id, hash }).catch(ignorePeerFailure)) ?? {}
      if (!page || sha256(page) !== hash) continue
      replica.database.transact(() => snapshots.putPage(store, hash, page))
      return true
    }
    return false
  }

  /** Asks for each commit by pulling as if this device had only the earlier ones. Returns those still missing. */
  private async fetchCommits(
    peer: Peer,
    wanted: KnowledgeVector,
    unsound: readonly number[],
  ): Promise<KnowledgeVector> {
    const { replica, store } = this
    const { database, log } = replica
    const keyOf = (writer: Writer, sequence: number): string => `${writer} ${sequence}`
    const left = new Map(wanted.map((origin) => [keyOf(origin.writer, origin.sequence), origin]))
    for (const { writer, sequence } of left.values()) {
      const knowledge = log
        .knowledge(store)
        .map((known) => (known.writer === writer ? { writer, sequence: sequence - 1 } : known))
      try {
        const { commits } = await peer.request('pull', { store: store.id, knowledge, declined: true })
        for (const commit of commits.map(readCommit)) {
          const key = keyOf(commit.writer, commit.sequence)
          if (!left.has(key)) continue
          this.checkCommit(commit)
          if (database.transact(() => log.putBack(store, commit, unsound))) left.delete(key)
        }
      } catch (error) {
        ignorePeerFailure(error)
      }
      await this.pace()
    }
    return [...left.values()]
  }
}

/** The peer may have gone, or its copy may be damaged too. Any other error is this device's own. */
function ignorePeerFailure(error: unknown): undefined {
  if (!(error instanceof PeerUnavailable || error instanceof ProtocolError)) throw error
}

/** Returns undefined in place of a damaged commit or snapshot. */
function unlessDamaged<Result>(read: () => Result): Result | undefined {
  try {
    return read()
  } catch {
    return undefined
  }
}
