import { count } from '../../base/count.js'
import { UserError } from '../../base/errors.js'
import type { Job } from '../../base/jobs.js'
import { keyOf, refOf } from '../../log/keys.js'
import { userRole } from '../../members/access.js'
import { deviceOf, rootStoreOf } from '../../members/certificates.js'
import { extendedOf } from '../../model/branches.js'
import type { Content } from '../../model/content.js'
import { kindOf, type DeviceId, type Hash, type Name } from '../../model/ids.js'
import type { Sync } from '../../sync/sync.js'
import { firstAbsent } from '../../sync/transfer/download.js'
import { NoSource } from '../../sync/transfer/transfers.js'
import type { Uses } from '../../tree/replica.js'
import { isQueued, lackingBranches, type Row } from '../../tree/rows.js'
import type { GarbageCollection } from '../selective/garbage-collection.js'
import { askForReceipts, currentContentOf, type RowContent } from '../selective/receipts.js'
import type { FarmStatus } from '../status/results.js'

type Parts = Uses<
  | 'identity'
  | 'objects'
  | 'feed'
  | 'copies'
  | 'stores'
  | 'history'
  | 'placement'
  | 'localContent'
  | 'entries'
  | 'log'
  | 'outbox'
  | 'grants'
  | 'author'
  | 'editor'
>

/**
 * The files that each other server has reported lacking, by store and server. The value is true if the server has sent
 * no report, or lacks too many to list.
 */
type Lacks = ReadonlyMap<string, ReadonlySet<string> | true>

const SETTLE_MS = 300
/** Passes take about this fraction of the time, at most. */
const DUTY = 1 / 5
const STEP = 256
const MAX_REMEMBERED = 100_000
/** The `replicas` setting is this attribute of the farm's root folder, so it reaches every server like any change. */
const REPLICAS = 'user.bbfs.replicas' as Name

/**
 * Runs passes over a server's files. A pass queues the files assigned to this server, hands over the others, and
 * counts the files that are on too few servers. A server gives up a file that is no longer assigned to it only after
 * every server that should have the file has said that it does.
 */
export class Farm {
  /**
   * The `Placement.epoch` in which the last complete pass began. It starts below any epoch, so the first pass reviews
   * every file.
   */
  private reviewed = 0
  private handingOver = true
  private readonly job: Job
  private lastPassMs = 0
  /** How long the current pass has waited for downloads. That is no work, so it does not put off the next pass. */
  private fetchingMs = 0
  /** How many files the last pass found on fewer servers than they should be. */
  private underReplicated = 0
  /** Files with a version that may have been replaced or deleted before the Collector fetched it. */
  private readonly recent = new Set<string>()
  /** Files with old versions that no connected device had. They are asked for again when another connects. */
  private readonly unfetched = new Set<string>()
  /** There were more such files than `recent` holds, so the next pass reviews every file. */
  private overflowed = false
  private fetchingPast = false
  private newPeer = false

  constructor(
    private readonly replica: Parts,
    private readonly sync: Sync,
    private readonly garbage: GarbageCollection,
  ) {
    this.job = replica.jobs.add('divide the files among the servers', () => this.timedPass(), {
      awaited: true,
    })
    const { history, feed } = replica
    feed.on((before, after) => {
      if (!after?.state.body) return
      const changed = before?.state.body !== after.state.body
      // The Collector fetches only the current versions of files in the tree. So a file goes to `backfill` if it has
      // replaced versions, arrives already deleted, or is deleted while it is queued.
      const isPast =
        changed && (after.state.body.replaced.length > 0 || history.trashedSince(after) !== undefined)
      if (isPast || (isQueued(before) && !after.slot)) this.remember(after)
    })
    history.extended.on((row) => row.state.body && this.remember(row))
    sync.exchange.peerOpenedStore.on(() => (this.newPeer = true))
    const signals = [
      sync.exchange.advanced,
      sync.reports.arrived,
      sync.exchange.peerOpenedStore,
      sync.peers.left,
      replica.localContent.availability.grew,
      replica.history.extended,
      replica.stores.changed,
      replica.identity.certificatesChanged,
      replica.outbox.committed,
    ]
    for (const signal of signals) signal.on(() => this.soon())
    this.soon()
  }

  setReplicas(text: string): void {
    const { author, objects, database } = this.replica
    const value = /^(all|default)$/i.test(text.trim()) ? '0' : text.trim()
    if (!/^\d{1,4}$/.test(value))
      throw new UserError(`"${text}" will not do for replicas. Give a number, such as 2, or "all".`)
    database.transact(() => author.write(objects.rootFolder(), { extended: [{ name: REPLICAS, value }] }))
    this.soon()
  }

  status(): FarmStatus {
    const { identity, placement } = this.replica
    const servers = placement.servers.map((id) => ({
      id,
      name: identity.nameOf(id),
      connected: this.isUp(id),
    }))
    return { replicas: placement.copies, servers, underReplicated: this.underReplicated }
  }

  problems(): string[] {
    const { servers, replicas, copies } = this.replica.placement
    const down = servers.filter((id) => !this.isUp(id)).map((id) => this.replica.identity.nameOf(id))
    const files = `${count(this.underReplicated, 'file')} on fewer than ${count(copies, 'server')}`
    return [
      // What a lone server lacks is already listed as waiting.
      ...(this.underReplicated > 0 && servers.length > 1
        ? [`Under-replicated: ${files}${down.length > 0 ? `. Offline: ${down.join(', ')}` : ''}`]
        : []),
      ...(replicas > servers.length
        ? [`replicas is ${replicas}, and the farm has ${count(servers.length, 'server')}`]
        : []),
    ]
  }

  waiting(): string[] {
    return this.fetchingPast || this.recent.size > 0 ? ['Fetching the content of old versions'] : []
  }

  private remember(row: Row): void {
    if (this.recent.size < MAX_REMEMBERED) this.recent.add(keyOf(row))
    else this.overflowed = true
  }

  private soon(): void {
    const { objects, placement } = this.replica
    const setting = extendedOf(objects.rootFolder().state).find(({ name }) => name === REPLICAS)
    placement.update(this.sync.peers.siblings().map(deviceOf), Number(setting?.value) || 0)
    this.job.wake(Math.max(SETTLE_MS, this.lastPassMs / DUTY))
  }

  private async timedPass(): Promise<void> {
    const { clock } = this.replica.env
    const started = clock.elapsed()
    this.fetchingMs = 0
    await this.pass().finally(() => {
      this.lastPassMs = Math.min(60_000, clock.elapsed() - started - this.fetchingMs)
    })
  }

  /**
   * A pass walks all files only if the placement has changed, a handover is unfinished, or some server lacks
   * something.
   */
  private async pass(): Promise<void> {
    const { objects, history, jobs } = this.replica
    const { epoch } = this.replica.placement
    if (this.overflowed) [this.reviewed, this.overflowed] = [0, false]
    const placementChanged = epoch !== this.reviewed
    await this.backfillDue()
    const lacks = this.lacks()
    if (this.isComplete(lacks) && !placementChanged && !this.handingOver) {
      this.underReplicated = 0
      return
    }
    let [under, steps, open, freed] = [0, 0, false, false]
    const surplus: Row[] = []
    const handOver = async (): Promise<void> => {
      const rows = surplus.splice(0)
      const released = await this.release(rows)
      open ||= released < rows.length
      freed ||= released > 0
    }
    for (const listed of objects.all()) {
      if (++steps % STEP === 0) await Promise.all([handOver(), jobs.pause()])
      if (jobs.stopped) return
      const row = listed.state.body && objects.get(listed)
      if (!row || kindOf(row.id) !== 'file') continue
      if (placementChanged) this.reconsider(row)
      if (placementChanged && history.hasPast(row)) await this.backfill(row)
      if (this.isSurplus(row)) surplus.push(row)
      if (row.slot && this.isUnderReplicated(objects.get(row) ?? row, lacks)) under++
    }
    await handOver()
    this.underReplicated = under
    this.handingOver = open
    this.reviewed = epoch
    if (freed) await this.garbage.collect()
  }

  /**
   * After the placement has changed: queues a file that is now assigned here, or takes one that is not off the
   * queue.
   */
  private reconsider(row: Row): void {
    const { localContent, database, placement } = this.replica
    const own = placement.isAssignedHere(row)
    const wanted = own && lackingBranches(row).length > 0
    const regained = own && placement.isReleased(row)
    if (!regained && wanted === isQueued(row)) return
    database.transact(() => {
      if (regained) placement.setReleased(row, false)
      if (wanted !== isQueued(row)) localContent.review(row)
    })
  }

  /** Whether the file is assigned elsewhere, and some version of it is still here. */
  private isSurplus(row: Row): boolean {
    const { placement, history } = this.replica
    if (placement.isAssignedHere(row) || placement.isReleased(row)) return false
    return history.bodies(row).some(({ value }) => this.isHere(row, value.content.hash))
  }

  /** Gives up those of the files that their new servers confirm having. Returns how many. */
  private async release(rows: Row[]): Promise<number> {
    const { localContent, objects, database, placement } = this.replica
    const { epoch } = placement
    const copies = new Map<Row, RowContent[]>()
    for (const row of rows) copies.set(row, await this.wholeCopiesOf(row))
    const kept = await askForReceipts(this.replica, this.sync.peers, [...copies.values()].flat(), {
      enough: ({ row }, peers) =>
        placement.keepers(row).every((server) => peers.some(({ device }) => device === server)),
    })
    // If the placement changed during the wait, these files may have been assigned here for a moment. The servers that
    // gave receipts may then have dropped their copies on this server's receipt, so nothing is released.
    if (epoch !== placement.epoch) return 0
    const confirmed = [...copies].filter(
      ([row, whole]) => !placement.isAssignedHere(row) && whole.every((copy) => kept.has(copy)),
    )
    database.transact(() => {
      for (const [listed, whole] of confirmed) {
        const row = objects.get(listed)
        if (!row) continue
        localContent.letGo(
          row,
          whole.map(({ content }) => content),
        )
        placement.setReleased(row, true)
      }
    })
    return confirmed.length
  }

  private async wholeCopiesOf(row: Row): Promise<RowContent[]> {
    const whole: RowContent[] = []
    const current = currentContentOf(row).map(({ content }) => content.hash)
    for (const { content } of this.replica.history.bodies(row).map(({ value }) => value)) {
      if (content.size > 0 && !(await firstAbsent(this.replica, content, (hash) => this.isHere(row, hash))))
        whole.push({ row, object: row.id, content, past: !current.includes(content.hash) })
    }
    return whole
  }

  private isHere({ store }: Row, hash: Hash): boolean {
    return this.replica.contents.chunks.isIn(hash, store)
  }

  private async backfillDue(): Promise<void> {
    const due = new Set([...this.recent, ...(this.newPeer ? this.unfetched : [])])
    this.newPeer = false
    for (const key of due) {
      this.recent.delete(key)
      this.unfetched.delete(key)
      await this.backfill(this.replica.objects.get(refOf(key)))
    }
  }

  /** Fetches the old and deleted versions of a file assigned here. The Collector fetches only current ones. */
  private async backfill(row: Row | undefined): Promise<void> {
    if (!row || !this.replica.placement.isAssignedHere(row) || this.replica.jobs.stopped) return
    const { clock } = this.replica.env
    const current = row.slot ? (row.state.body?.heads ?? []) : []
    for (const { dot, value } of this.replica.history.bodies(row)) {
      if (current.some((head) => head.dot === dot)) continue
      this.takeFromShares(row, value.content)
      this.fetchingPast = true
      const started = clock.elapsed()
      await this.sync.collector
        .fetchContent(row, value.content)
        .catch((error: unknown) => {
          if (this.unfetched.size < MAX_REMEMBERED) this.unfetched.add(keyOf(row))
          if (!(error instanceof NoSource)) throw error
        })
        .finally(() => {
          this.fetchingPast = false
          this.fetchingMs += clock.elapsed() - started
        })
    }
  }

  /**
   * Grants a user's root store content that this server has only under one of that user's shares. When a share becomes
   * an ordinary folder, its old versions are listed in the root store, and this server may have their only copy. The
   * grant reveals nothing, since the user can read the share.
   */
  private takeFromShares(row: Row, content: Content): void {
    const { contents, stores, identity, grants, database } = this.replica
    const owners = contents.chunks.storesOf(content.hash) ?? []
    if (owners.length === 0 || owners.includes(row.store)) return
    const certificate = identity
      .others()
      .find(({ user }) => rootStoreOf(user.id) === stores.get(row.store)?.id)
    for (const share of owners.flatMap((number) => stores.get(number) ?? []))
      if (certificate && userRole(share.access, share.id, certificate.user.id))
        database.transact(() => grants.add(row, content, share.number))
  }

  private lacks(): Lacks {
    const { stores, identity, placement } = this.replica
    const lacks = new Map<string, Set<string> | true>()
    for (const store of stores.all()) {
      for (const server of placement.servers.filter((id) => id !== identity.device)) {
        const report = this.sync.reports.of(store, server)
        if (!report || report.missingCount > report.missing.length)
          lacks.set(`${store.number} ${server}`, true)
        else if (report.missingCount > 0) lacks.set(`${store.number} ${server}`, new Set(report.missing))
      }
    }
    return lacks
  }

  /** Whether every server is connected and has all the files assigned to it. */
  private isComplete(lacks: Lacks): boolean {
    const { stores, localContent, placement } = this.replica
    return (
      placement.servers.every((id) => this.isUp(id)) &&
      stores.all().every(({ number }) => localContent.queue.length(number) === 0) &&
      lacks.size === 0
    )
  }

  private isUnderReplicated(row: Row, lacks: Lacks): boolean {
    return this.replica.placement.keepers(row).some((server) => {
      if (server === this.replica.identity.device) return lackingBranches(row).length > 0
      const lacking = lacks.get(`${row.store} ${server}`)
      return !this.isUp(server) || lacking === true || !!lacking?.has(row.id)
    })
  }

  private isUp(server: DeviceId): boolean {
    return server === this.replica.identity.device || !!this.sync.peers.get(server)
  }
}
