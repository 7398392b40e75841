import type { Job } from '../../base/jobs.js'
import { scan, type Table } from '../../db/database.js'
import { GroupedTable } from '../../db/grouped-table.js'
import type { Vfs } from '../../files/vfs.js'
import { countMissing, recordsIn, type Commit, type Writer } from '../../log/commit.js'
import { deleteSome, keyOf, sameRef, storeKey, type Ref } from '../../log/keys.js'
import type { Report } from '../../log/report.js'
import { isClearing, type Store } from '../../log/stores.js'
import { deviceOf, type Certificate } from '../../members/certificates.js'
import { isAccessRecord } from '../../members/rights.js'
import { descend, type Descent } from '../../model/descent.js'
import { ROOT, type ObjectId, type StoreNumber } from '../../model/ids.js'
import type { ObjectRecord } from '../../model/records.js'
import { isReverting } from '../../snapshots/replay.js'
import type { Sync } from '../../sync/sync.js'
import type { Uses } from '../../tree/replica.js'
import { isFolder, isQueued, type Presence, type Row } from '../../tree/rows.js'
import type { PathStatus } from './results.js'

/** `own` covers changes to the object itself, and for a folder the moves out of it. `beneath` covers its descendants. */
type Scope = 'own' | 'beneath'

type Facts = Omit<Report, 'revision' | 'time'>

/** A device's report on a store, with its ids looked up in this device's tree. */
interface Overlay {
  readonly knowledge: ReadonlyMap<Writer, number>
  readonly choices: ReadonlyMap<ObjectId, Presence>
  /** The files that the device lacks, and the folders above them. Undefined if the report cannot tell which they are. */
  readonly lacking: ReadonlySet<ObjectId> | undefined
  /** The folders above the objects that the device has pinned, evicted or expelled. */
  readonly aboveChoices: ReadonlySet<ObjectId>
}

const GATHER_MS = 200
const STEP = 512
/** A log's number and the four digits that the ids of objects made together have in common. */
const GROUP_LENGTH = 8
const TAGS: Record<Scope, string> = { own: 'o', beneath: 'b' }
const UNSIGNED_SAMPLE = 256

/** Says which devices have a file or a whole folder, names and content. A query never walks the descendants. */
export class SyncStatus {
  readonly index: ChangeIndex
  /** This and `unsigned` are caches, which are dropped when any row changes. */
  private overlays: WeakMap<object, Overlay> | undefined
  /** The objects with changes that are in no commit yet, and the folders above them. */
  private unsigned: Set<string> | undefined

  constructor(
    private readonly replica: Uses<'identity' | 'objects' | 'feed' | 'stores' | 'log' | 'outbox' | 'history'>,
    private readonly vfs: Vfs,
    private readonly sync: Sync,
  ) {
    this.index = new ChangeIndex(replica, sync)
    const forget = (): void => {
      this.overlays = undefined
      this.unsigned = undefined
    }
    replica.feed.on(forget)
    replica.outbox.committed.on(forget)
    sync.exchange.advanced.on(forget)
  }

  /** Says whether each other device is in sync on an object. A device that has chosen not to keep it is left out. */
  of(row: Row): Pick<PathStatus, 'sync' | 'devices'> {
    const { objects, stores } = this.replica
    const top = objects.inner(row)
    const within = isFolder(top) ? stores.all().map(({ number }) => objects.rootFolder(number)) : []
    const isBeneath = (root: Row): boolean => !!objects.outer(root).slot && objects.isWithin(root, top)
    const parts = [top, ...within.filter((root) => !sameRef(root, top) && isBeneath(root))]
    const alone = this.sync.peers.known().length === 0
    const settled =
      !alone && !row.local && this.index.catchUp() && parts.every((part) => this.isSettledHere(part))
    const devices = this.sync.peers.known().flatMap((certificate) => {
      const verdicts = parts
        .map((part) => this.has(certificate, part))
        .filter((verdict) => verdict !== undefined)
      return verdicts.length > 0 ? { name: certificate.name, inSync: settled && verdicts.every(Boolean) } : []
    })
    const inSync = devices.filter((device) => device.inSync).length
    const all = inSync === devices.length && (settled || alone)
    return { sync: all ? 'in-sync' : inSync > 0 ? 'partial' : 'out-of-sync', devices }
  }

  /** Whether a device has all of an object. Undefined if it is no member, or has chosen not to keep the object. */
  isOn(certificate: Certificate, row: Row): boolean | undefined {
    this.index.complete(this.replica.stores.latest({ number: row.store }))
    return this.has(certificate, row)
  }

  /** Whether this device has put all its changes to the object into commits, and has the content that it wants. */
  private isSettledHere(row: Row): boolean {
    const { objects, outbox, stores } = this.replica
    const { edits, nodes, localObjects } = this.vfs
    if (isReverting(this.replica.database, row.store)) return false
    const written = [...edits.pending]
      .flatMap((node) => nodes.rowOf(node) ?? [])
      .filter((it) => !it.local || localObjects.isNew(it))
    if (written.some((file) => objects.isWithin(file, row))) return false
    this.unsigned ??= this.withAncestors(
      [...outbox.sample(UNSIGNED_SAMPLE), ...localObjects.sample(UNSIGNED_SAMPLE)],
      keyOf,
    )
    if (this.unsigned.has(keyOf(row))) return false
    if (!isFolder(row)) return !isQueued(row)
    const store = stores.latest({ number: row.store })
    const { lacking } = this.overlay(store, store, () => this.sync.reports.current(store))
    return !!lacking && !lacking.has(row.id)
  }

  /** Like `isOn`, but goes by the index as it stands. */
  private has(certificate: Certificate, row: Row): boolean | undefined {
    const { stores, objects } = this.replica
    const store = stores.latest({ number: row.store })
    if (!stores.roleOf(store, certificate)) return undefined
    const report = this.sync.reports.of(store, deviceOf(certificate))
    if (!report) return false
    const overlay = this.overlay(
      store,
      report,
      () => report,
      () => this.sync.divergence.isMisleading(store, report),
    )
    const choices = [...objects.lineage(row)].flatMap(
      (above) => (above.store === row.store && overlay.choices.get(above.id)) || [],
    )
    const presence = choices.includes('expelled') ? 'expelled' : (choices[0] ?? 'pinned')
    return descend(this.covers(overlay, row, presence))
  }

  /**
   * Whether the reporting device has all that it wants of a subtree, or undefined if it wants none of it. The index
   * answers for a whole subtree at once. But if the device keeps only part of a folder, the changes that it lacks may
   * all be in the other part, so such a folder's children are checked one by one.
   */
  private *covers(overlay: Overlay, row: Row, presence: Presence): Descent<boolean | undefined> {
    const { knowledge, lacking, aboveChoices, choices } = overlay
    const mixed = aboveChoices.has(row.id) && presence !== 'expelled'
    if (presence !== 'pinned' && !mixed) return undefined
    if (!lacking || lacking.has(row.id)) return false
    const own = this.index.isCovered(row, 'own', knowledge)
    if (own && this.index.isCovered(row, 'beneath', knowledge)) return true
    if (!mixed || (presence === 'pinned' && !own)) return false
    for (const child of this.replica.objects.children(row)) {
      if (!child.local && (yield this.covers(overlay, child, choices.get(child.id) ?? presence)) === false)
        return false
    }
    return true
  }

  private overlay(whole: Store, key: object, facts: () => Facts, isMisleading = () => false): Overlay {
    const overlays = (this.overlays ??= new WeakMap<object, Overlay>())
    let overlay = overlays.get(key)
    if (overlay) return overlay
    const { objects } = this.replica
    const { knowledge, missing, missingCount, choices } = facts()
    const store = whole.number
    // Changes that reached this device in a snapshot are not in the index. If the other device lacks some of those,
    // it may be behind on any object.
    const predates = countMissing(this.replica.log.floor(whole), knowledge) > 0
    const isListed = missingCount <= missing.length && !predates && !isMisleading()
    const chosen = choices
      .filter(({ id }) => id !== ROOT)
      .flatMap(({ id }) => objects.get({ store, id }) ?? [])
    const idsAbove = (refs: Ref[]): Set<ObjectId> =>
      this.withAncestors(refs, (row) => (row.store === store ? row.id : ROOT))
    overlay = {
      knowledge: new Map(knowledge.map(({ writer, sequence }) => [writer, sequence])),
      choices: new Map(choices.map(({ id, presence }) => [objects.resolve(store, id), presence])),
      lacking: isListed ? idsAbove(missing.map((id) => ({ store, id }))) : undefined,
      aboveChoices: idsAbove(chosen.flatMap((row) => objects.parentOf(row) ?? [])),
    }
    overlays.set(key, overlay)
    return overlay
  }

  private withAncestors<Key>(refs: Ref[], keyFor: (row: Row) => Key): Set<Key> {
    const { objects } = this.replica
    const keys = new Set<Key>()
    for (const ref of refs) {
      for (let row = objects.get(ref); row && !keys.has(keyFor(row)); row = objects.parentOf(row))
        keys.add(keyFor(row))
    }
    return keys
  }
}

/**
 * Records, for each object, the last commit of each writer that changed it or anything beneath it. Comparing that
 * with a device's knowledge vector says whether the device has all of a subtree, without walking it. The index
 * follows each store's log in the background, once there is a peer to compare with.
 */
export class ChangeIndex {
  private readonly table: Table<number>
  /** How far each log has been indexed. */
  private readonly positions: Table<number>
  private readonly job: Job

  constructor(
    private readonly replica: Uses<'identity' | 'objects' | 'stores' | 'log' | 'outbox' | 'history'>,
    sync: Sync,
  ) {
    this.table = new GroupedTable<number>(replica.database.table('changes'), GROUP_LENGTH)
    this.positions = replica.database.table('changes indexed')
    this.job = replica.jobs.addResumable(
      'work out sync status',
      () => sync.peers.known().length > 0 && this.step(),
    )
    const { outbox, identity, history } = replica
    history.dropped.on((row) => {
      for (const id of [row.id, ...(row.aliases ?? [])])
        for (const scope of ['own', 'beneath'] as const)
          while (deleteSome(this.table, this.keyOf({ store: row.store, id }, scope), STEP));
    })
    for (const signal of [sync.exchange.advanced, outbox.committed, identity.certificatesChanged])
      signal.on(() => this.job.wake(GATHER_MS))
  }

  /** Takes one step of indexing now, and returns whether the index is then up to date. */
  catchUp(): boolean {
    const behind = (): boolean => this.replica.stores.all().some((store) => this.isBehind(store))
    try {
      if (behind()) this.replica.database.transact(() => this.step())
    } catch {
      // The error can be ignored here, because the background job runs the same step and reports its failure.
    }
    return !behind()
  }

  /** Brings one store's index up to date now, however long that takes. */
  complete(store: Store): void {
    while (this.isBehind(store)) this.replica.database.transact(() => this.index(store))
  }

  drain(): Promise<void> {
    return this.job.drain()
  }

  /** Whether a device with this knowledge has every commit that changed the object, within the scope. */
  isCovered(row: Row, scope: Scope, knowledge: ReadonlyMap<Writer, number>): boolean {
    const { log, stores } = this.replica
    for (const [writer, sequence] of this.vectorOf(row, scope)) {
      const known = knowledge.get(writer) ?? 0
      // The index still names commits that have been taken back, and nobody is behind for lacking those.
      if (known < sequence && known < log.sequenceOf(stores.latest({ number: row.store }), writer))
        return false
    }
    return true
  }

  private isBehind(store: Store): boolean {
    return (
      !isClearing(store) && (this.positions.get(storeKey(store.log)) ?? 0) < this.replica.log.length(store)
    )
  }

  private step(): boolean {
    const { stores } = this.replica
    const store = stores.all().find((it) => this.isBehind(it))
    if (store) {
      this.index(store)
      return true
    }
    // A store that is left leaves behind the index of a log that no longer exists.
    const logs = new Set(stores.all().map(({ log }) => storeKey(log)))
    const [obsolete] = [...scan(this.positions)].find(([key]) => !logs.has(key)) ?? []
    if (obsolete && !deleteSome(this.table, obsolete, STEP)) this.positions.delete(obsolete)
    return !!obsolete
  }

  private index(store: Store): void {
    const { log } = this.replica
    let position = this.positions.get(storeKey(store.log)) ?? 0
    for (let left = STEP; left > 0 && position < log.length(store); left--) {
      const commit = log.at(store, ++position)
      if (!commit) continue
      const records = recordsIn(commit).filter((record) => !isAccessRecord(record))
      this.note(store.number, commit, records)
      left -= records.length
    }
    this.positions.put(storeKey(store.log), position)
  }

  private keyOf({ store, id }: Ref, scope: Scope): string {
    return storeKey(this.replica.stores.get(store)?.log ?? 0) + id + TAGS[scope]
  }

  private *vectorOf(row: Row, scope: Scope): Generator<[Writer, number]> {
    for (const id of [row.id, ...(row.aliases ?? [])]) {
      const prefix = this.keyOf({ store: row.store, id }, scope)
      for (const [key, sequence] of scan(this.table, prefix))
        yield [key.slice(prefix.length) as Writer, sequence]
    }
  }

  private note(store: StoreNumber, { writer, sequence }: Commit, records: readonly ObjectRecord[]): void {
    const { objects } = this.replica
    const [changed, moved] = [new Set<ObjectId>(), new Set<ObjectId>()]
    for (const record of records) {
      changed.add(record.object)
      if (record.type !== 'place' || !record.version.value.from) continue
      changed.add(record.version.value.from.parent)
      moved.add(record.object)
    }
    const done = new Set<ObjectId>()
    for (const id of changed) {
      const row = objects.get({ store, id })
      if (!row) continue
      this.table.put(this.keyOf(row, 'own') + writer, sequence)
      let above = objects.parentOf(row)
      for (; above?.store === store && !done.has(above.id); above = objects.parentOf(above)) {
        done.add(above.id)
        this.table.put(this.keyOf(above, 'beneath') + writer, sequence)
      }
      if (moved.has(id) && row.slot) this.carryUp(row)
    }
  }

  /** When an object moves, its earlier changes come to lie beneath its new ancestors, so they are noted there too. */
  private carryUp(row: Row): void {
    const vector = [...this.vectorOf(row, 'own'), ...this.vectorOf(row, 'beneath')]
    const [, ...ancestors] = this.replica.objects.lineage(row)
    for (const above of ancestors.filter(({ store }) => store === row.store)) {
      for (const [writer, sequence] of vector) {
        const key = this.keyOf(above, 'beneath') + writer
        if ((this.table.get(key) ?? 0) < sequence) this.table.put(key, sequence)
      }
    }
  }
}
