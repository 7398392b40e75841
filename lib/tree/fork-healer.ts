import type { Job } from '../base/jobs.js'
import type { Table } from '../db/database.js'
import { originOf, type Commit, type Writer } from '../log/commit.js'
import { storeKey } from '../log/keys.js'
import type { Snapshot } from '../log/snapshot.js'
import { ROOT_STORE, type Store } from '../log/stores.js'
import { Trails } from '../log/trails.js'
import { deviceOf } from '../members/certificates.js'
import type { DeviceId } from '../model/ids.js'
import type { Body } from '../model/object.js'
import type { ObjectRecord, VersionRecord } from '../model/records.js'
import { hasSeen, isSameVersion, type Version } from '../model/register.js'
import { endangered, isVersion, rewritten, survivorsOf } from '../model/reused-dots.js'
import { covers, laneOf, tickOf } from '../model/version-vector.js'
import { attributedRecordsOf } from './attribution.js'
import type { Uses } from './replica.js'

type Parts = Uses<
  | 'identity'
  | 'objects'
  | 'stores'
  | 'history'
  | 'localContent'
  | 'log'
  | 'outbox'
  | 'author'
  | 'republisher'
  | 'inbox'
>

/**
 * A writer forks when a home is restored from a backup or cloned, or a machine is reverted with its memory: two
 * commits then have one number. The log keeps both sides, and they spread like any concurrent commits. This class
 * deals with the two ways in which a side could still be lost: its versions may share their dots with the other's,
 * and a snapshot may seem to cover it. Any device that may write does this, so the writer need not return.
 */
export class ForkHealer {
  /** The Exchange wakes it when no pull is under way, so that both sides are seen to their ends. */
  readonly job: Job
  /** For each forked writer, how many commits it had when it was last looked at. */
  private readonly healed: Table<number>

  constructor(private readonly replica: Parts) {
    this.healed = replica.database.table('forks healed')
    this.job = replica.jobs.addResumable('merge the two sides of a restored device', () => this.step())
    replica.inbox.joined.on((store, commit, records) => this.separateCopies(store, commit, records))
  }

  /**
   * Call it before taking a commit that this device has signed and does not have. What waits in the outbox still
   * belongs to this side of the fork. Everything after it gets a new writer and new lanes.
   */
  leaveFork(store: Store): void {
    const { database, outbox, author } = this.replica
    database.transact(() => outbox.endWriter(store))
    author.forgetLanes()
  }

  /**
   * A snapshot covers commits by their numbers. Call this before applying one that `bringer` has sent. It publishes
   * again the commits that may be on another side of a fork than the snapshot, and so missing from it.
   */
  async beforeSnapshot(
    store: Store,
    snapshot: Snapshot,
    own: readonly Snapshot[],
    bringer: DeviceId,
    state: () => Iterable<ObjectRecord>,
  ): Promise<void> {
    const { log, stores, database, outbox, identity, jobs, republisher } = this.replica
    const isOwn = (writer: Writer): boolean => {
      const certificate = log.certificateOf(store, writer)
      return !!certificate && deviceOf(certificate) === identity.device
    }
    const contradicted = (snapshot.lastCommits ?? []).filter((id) => log.contradicts(store, id))
    const forked = new Set([
      ...log.forkedWriters(store).keys(),
      ...contradicted.map((id) => originOf(id).writer),
    ])
    const trails = new Trails(log, store, own)
    const doubted: Writer[] = []
    for (const { writer, sequence } of snapshot.writers) {
      const ours = log.sequenceOf(store, writer)
      const agree = trails.agree(snapshot, writer, Math.min(ours, sequence))
      if (agree === false) forked.add(writer)
      // Only a copy of this home can have signed more of its commits than it has. That is enough for doubt.
      if (forked.has(writer) || (!agree && sequence > ours && isOwn(writer))) doubted.push(writer)
    }
    if (doubted.some(isOwn)) this.leaveFork(store)
    if (doubted.length === 0 || !stores.mayWrite(store.number)) return

    const shared = Math.max(
      ...[bringer, deviceOf(snapshot.author)].map((it) => log.lengthAt(store, `held by ${it}`)),
    )
    const versions: VersionRecord[] = []
    const length = log.length(store)
    for (let position = shared + 1; position <= length; position++) {
      const commit = log.at(store, position)
      if (!commit || !doubted.includes(commit.writer)) continue
      if (!stores.isIntact(store) || !stores.mayWrite(store.number)) return
      const records = attributedRecordsOf(this.replica, store, commit)
      for (const record of records) if (isVersion(record)) versions.push(record)
      if (records.length > 0) database.transact(() => outbox.add(store.number, records))
      await jobs.pause()
    }
    // If this side's commits are gone too, only the rows know what they did.
    const gone = log
      .floor(store)
      .filter(
        ({ writer, sequence }) => forked.has(writer) && trails.agree(snapshot, writer, sequence) === false,
      )
    const devices = gone.flatMap(({ writer }) => log.certificateOf(store, writer) ?? []).map(deviceOf)
    if (gone.length > 0) {
      database.transact(() => republisher.offerAgain(store))
      await republisher.job.drain()
    }
    if (versions.length + gone.length === 0 || !stores.isIntact(store)) return
    const clashing = [
      ...this.clashesWith(store, versions, state()),
      ...(gone.length > 0 ? this.overtaken(store, devices, state()) : []),
    ]
    database.transact(() => {
      this.writeAgain(store, clashing)
      outbox.commitNow(store, [])
    })
  }

  /** The current versions, of ours or of a snapshot's state, that the other's use of the same dots would end. */
  private clashesWith(store: Store, ours: VersionRecord[], state: Iterable<ObjectRecord>): VersionRecord[] {
    const byLane = new Map<string, VersionRecord[]>()
    for (const record of ours) {
      const lane = laneOf(record.version.dot)
      if (!byLane.get(lane)?.push(record)) byLane.set(lane, [record])
    }
    const isCurrent = ({ type, object, version }: VersionRecord): boolean => {
      const row = this.replica.objects.get({ store: store.number, id: object })
      const heads: readonly VersionRecord['version'][] = row?.state[type]?.heads ?? []
      return (type === 'place' || !!row?.slot) && heads.some((head) => isSameVersion(head, version))
    }
    const clashing: VersionRecord[] = []
    for (const record of state) {
      for (const dot of record.type === 'replaced' ? record.vector : [])
        clashing.push(
          ...(byLane.get(laneOf(dot)) ?? []).filter((it) => it.version.dot <= dot && isCurrent(it)),
        )
      if (!isVersion(record)) continue
      const { dot } = record.version
      const twin = byLane.get(laneOf(dot))?.find(({ version }) => version.dot === dot)
      if (twin && !isSameVersion(twin.version, record.version))
        clashing.push(record, ...[twin].filter(isCurrent))
    }
    return clashing
  }

  /**
   * The same without commits to go by: the bodies that these devices wrote, on either side, whose dots the other side
   * has used or replaced. One from before the fork becomes a needless branch, which is better than a lost one.
   */
  private overtaken(
    store: Store,
    devices: readonly DeviceId[],
    state: Iterable<ObjectRecord>,
  ): VersionRecord[] {
    const { objects, history } = this.replica
    const found: VersionRecord[] = []
    for (const record of state) {
      const row = objects.get({ store: store.number, id: record.object })
      if (!row?.slot) continue
      const keep = (version: Version<Body>): void => {
        if (devices.includes(version.device)) found.push({ type: 'body', object: row.id, version })
      }
      const heads = row.state.body?.heads ?? []
      if (record.type === 'replaced' && record.part === 'body') {
        for (const head of heads) if (covers(record.vector, head.dot) && tickOf(head.dot) > 1) keep(head)
      } else if (record.type === 'body' && hasSeen(row.state.body, record.version.dot)) {
        if (history.bodies(row).some((it) => isSameVersion(it, record.version))) continue
        for (const version of [record.version, ...heads.filter(({ dot }) => dot === record.version.dot)])
          keep(version)
      }
    }
    return found
  }

  /**
   * Two of the user's devices may each copy one side of a fork out of a share that they have left. The versions then meet
   * in the root store, whose log shows no fork. The incoming one is written again, and so is ours if it is still current.
   */
  private separateCopies(store: Store, { writer }: Commit, records: readonly ObjectRecord[]): void {
    const { history, log, objects, stores } = this.replica
    if (store.number !== ROOT_STORE) return
    const clashing = survivorsOf(records).flatMap((theirs) => {
      const { dot } = theirs.version
      const ours = tickOf(dot) > 1 && history.namesakeOf(store.number, theirs)
      if (!ours) return []
      const heads = objects.get({ store: store.number, id: theirs.object })?.state.body?.heads
      return heads?.some((head) => head.dot === dot) ? [theirs, ours] : [theirs]
    })
    if (clashing.length > 0 && stores.mayWrite(store.number) && !log.forkedWriters(store).has(writer))
      this.writeAgain(store, clashing)
  }

  private step(): boolean {
    const { stores, log } = this.replica
    for (const store of stores.all()) {
      const writes = stores.mayWrite(store.number)
      for (const [writer, { from, rivals }] of log.forkedWriters(store)) {
        const key = storeKey(store.log) + writer + (writes ? '' : ' read only')
        const count = log.sequenceOf(store, writer) + rivals
        if (this.healed.get(key) === count) continue
        const sides = this.sidesOf(store, log.writtenBy(store, writer, from))
        this.keepContent(store, sides.flatMap(survivorsOf))
        if (writes) this.writeAgain(store, endangered(sides, this.goneSide(store, writer, from, sides)))
        this.healed.put(key, count)
        return true
      }
    }
    return false
  }

  /** An author is counted on to keep what it wrote. One that was reverted has not, so a copy here may be the last. */
  private keepContent({ number: store }: Store, records: readonly VersionRecord[]): void {
    const { contents, localContent } = this.replica
    for (const { type, object, version } of records) {
      if (type === 'body' && contents.chunks.isIn(version.value.content.hash, store))
        localContent.kept.add({ store, id: object }, version, { owed: true })
    }
  }

  /** If a snapshot has replaced the commits of one side, what history lists of the same objects stands in for them. */
  private goneSide(store: Store, writer: Writer, from: number, sides: ObjectRecord[][]): VersionRecord[] {
    const { log, objects, history } = this.replica
    if (!log.floor(store).some((it) => it.writer === writer && it.sequence >= from)) return []
    const listed = [...new Set(sides.flat().map(({ object }) => object))].flatMap((id) => {
      const row = objects.get({ store: store.number, id })
      return row ? [...history.records(row)] : []
    })
    const certificate = log.certificateOf(store, writer)
    const device = certificate && deviceOf(certificate)
    return listed.filter(({ version }) => version.device === device)
  }

  /** For each commit that no other continues, the records of the chain that leads to it. */
  private sidesOf(store: Store, commits: readonly Commit[]): ObjectRecord[][] {
    const byId = new Map(
      commits.map((it) => [it.id, { ...it, records: attributedRecordsOf(this.replica, store, it) }]),
    )
    const continued = new Set(commits.map(({ previous }) => previous))
    return commits
      .filter(({ id }) => !continued.has(id))
      .map(({ id }) => {
        const chain: ObjectRecord[][] = []
        for (let at = byId.get(id); at; at = at.previous && byId.get(at.previous)) chain.push(at.records)
        return chain.reverse().flat()
      })
  }

  private writeAgain(store: Store, records: readonly VersionRecord[]): void {
    const { objects, author } = this.replica
    for (const record of records.map(rewritten)) {
      const row = objects.get({ store: store.number, id: record.object })
      if (!hasSeen(row?.state[record.type], record.version.dot)) author.addRecords(store.number, [record])
    }
  }
}
