import type { Vfs } from '../../files/vfs.js'
import { countMissing, type Writer } from '../../log/commit.js'
import { keyOf, sameRef, type Ref } from '../../log/keys.js'
import type { Report } from '../../log/report.js'
import type { Store } from '../../log/stores.js'
import { deviceOf, type Certificate } from '../../members/certificates.js'
import { descend, type Descent } from '../../model/descent.js'
import { ROOT, type ObjectId } from '../../model/ids.js'
import type { Sync } from '../../sync/sync.js'
import type { Uses } from '../../tree/replica.js'
import { isFolder, isQueued, type Presence, type Row } from '../../tree/rows.js'
import { ChangeIndex } from './change-index.js'
import type { PathStatus } from './results.js'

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

const UNSIGNED_SAMPLE = 256

/** Says which devices have a file or a whole folder, names and content. A query never walks the descendants. */
export class SyncStatus {
  readonly index: ChangeIndex
  /** This and `unsigned` are caches, which are dropped when any row changes. */
  private overlays = new WeakMap<object, Overlay>()
  /** The objects with changes that are in no commit yet, and the folders above them. */
  private unsigned: Set<string> | undefined
  private used = false

  constructor(
    private readonly replica: Uses<'identity' | 'objects' | 'feed' | 'stores' | 'log' | 'outbox'>,
    private readonly vfs: Vfs,
    private readonly sync: Sync,
  ) {
    this.index = new ChangeIndex(replica, sync)
    const forget = (): void => {
      if (this.used) this.overlays = new WeakMap()
      this.used = false
      this.unsigned = undefined
    }
    replica.feed.on(forget)
    replica.outbox.committed.on(forget)
  }

  /** Says whether each other device is in sync on an object. A device that has chosen not to keep it is left out. */
  of(row: Row): Pick<PathStatus, 'sync' | 'devices'> {
    const { objects, stores } = this.replica
    const top = objects.inner(row)
    const within = isFolder(top) ? stores.all().map(({ number }) => objects.rootFolder(number)) : []
    const parts = [top, ...within.filter((root) => !sameRef(root, top) && this.isBeneath(root, top))]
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

  private isBeneath(root: Row, top: Row): boolean {
    const { objects } = this.replica
    return !!objects.outer(root).slot && objects.isWithin(root, top)
  }

  /** Whether this device has put all its changes to the object into commits, and has the content that it wants. */
  private isSettledHere(row: Row): boolean {
    const { objects, outbox, stores } = this.replica
    const { edits, nodes, localObjects } = this.vfs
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
    const overlay = this.overlay(store, report, () => report)
    const choices = [...objects.lineage(row)].flatMap(
      (above) => (above.store === row.store && overlay.choices.get(above.id)) || [],
    )
    return descend(
      this.covers(overlay, row, choices.includes('expelled') ? 'expelled' : (choices[0] ?? 'pinned')),
    )
  }

  /**
   * The index answers for a whole subtree at once. Where the device keeps only part of a folder, the changes that it
   * lacks may all be in the other part, so such a folder's children are asked one by one.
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

  private overlay(whole: Store, key: object, facts: () => Facts): Overlay {
    let overlay = this.overlays.get(key)
    if (overlay) return overlay
    const { objects } = this.replica
    const { knowledge, missing, missingCount, choices } = facts()
    const store = whole.number
    // Changes that reached this device in a snapshot are not in the index. If the other device lacks some of those,
    // it may be behind on any object.
    const predates = countMissing(this.replica.log.floor(whole), knowledge) > 0
    const chosen = choices
      .filter(({ id }) => id !== ROOT)
      .flatMap(({ id }) => objects.get({ store, id }) ?? [])
    const idsAbove = (refs: Ref[]): Set<ObjectId> =>
      this.withAncestors(refs, (row) => (row.store === store ? row.id : ROOT))
    overlay = {
      knowledge: new Map(knowledge.map(({ writer, sequence }) => [writer, sequence])),
      choices: new Map(choices.map(({ id, presence }) => [objects.resolve(store, id), presence])),
      lacking:
        missingCount > missing.length || predates
          ? undefined
          : idsAbove(missing.map((id) => ({ store, id }))),
      aboveChoices: idsAbove(chosen.flatMap((row) => objects.parentOf(row) ?? [])),
    }
    this.overlays.set(key, overlay)
    this.used = true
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
