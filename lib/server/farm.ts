import type { FarmStatus } from '../daemon/api.js'
import { count } from '../device/wording.js'
import { bodyKey, extendedOf } from '../model/branches.js'
import { deviceOf } from '../model/cards.js'
import { UserError } from '../model/errors.js'
import { kindOf, type DeviceId, type Name } from '../model/ids.js'
import { keepersOf } from '../model/placement.js'
import { keptElsewhere, type Copy } from '../presence/copies.js'
import type { Garbage } from '../presence/garbage.js'
import { lackingBranches } from '../replica/holdings.js'
import type { Replica } from '../replica/replica.js'
import { keyOf, refOf, type Row } from '../replica/rows.js'
import { Timers } from '../replica/timers.js'
import type { Table } from '../storage/database.js'
import { firstAbsent } from '../sync/download.js'
import type { Sync } from '../sync/sync.js'
import { NoSource } from '../sync/transfers.js'

/** An attribute of the farm's root folder, so it reaches every server like any other change. */
const REPLICAS = 'user.bbfs.replicas' as Name
const SETTLE_MS = 300
/** Passes take at most this share of the time. */
const DUTY = 1 / 5
const STEP = 256
const MAX_RECENT = 100_000

/**
 * Divides the files among the servers of a farm. A server fetches only its share, with the history of it. What
 * has ceased to be its share it expels, once every server that should have it has said that it does.
 */
export class Farm {
  private servers: readonly DeviceId[] = []
  private replicas = 0
  /** Files that have been handed over, and whose content is let go. */
  private readonly released: Table<true>
  private division = ''
  /** Rises with each change of the division, so that one which is undone before the next pass still counts. */
  private epoch = 0
  /** The epoch in which the last complete pass began. The first after a start reviews every file. */
  private reviewed = 0
  /** Files with versions that may have come and gone before the Collector got to them. */
  private readonly recent = new Set<string>()
  /** Files with old versions that no connected device had. They are asked for again when another connects. */
  private readonly unfetched = new Set<string>()
  private newPeer = false
  private handingOver = true
  private underReplicated = 0
  private readonly timers: Timers
  private passing = false
  private again = false
  private lastPassMs = 0
  private stopped = false

  constructor(
    private readonly replica: Replica,
    private readonly sync: Sync,
    private readonly garbage: Garbage,
  ) {
    const { database, history, holdings, objects, env } = replica
    this.released = database.table('released')
    this.timers = new Timers(env.clock)
    holdings.share = {
      wants: (row) => this.isOwn(row),
      hasReleased: (row) => !this.isOwn(row) && this.released.get(keyOf(row)) !== undefined,
    }
    objects.rowChanged.on((before, after) => {
      if (!after?.state.body || this.recent.size >= MAX_RECENT) return
      const changed = before?.state.body !== after.state.body
      // A file that arrives already deleted, as in a checkpoint, is never queued.
      const isPast =
        changed && (after.state.body.replaced.length > 0 || history.trashedSince(after) !== undefined)
      if (isPast || (before?.queued && !after.slot)) this.recent.add(keyOf(after))
    })
    sync.exchange.spoke.on(() => (this.newPeer = true))
    const signals = [
      sync.exchange.advanced,
      sync.reports.arrived,
      sync.exchange.spoke,
      sync.peers.left,
      holdings.gained,
    ]
    for (const signal of [
      ...signals,
      replica.stores.changed,
      replica.identity.cardsChanged,
      replica.outbox.committed,
    ]) {
      signal.on(() => this.soon())
    }
    this.soon()
  }

  get busy(): boolean {
    return this.passing || this.timers.has('pass')
  }

  get setting(): number {
    return this.replicas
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
    const { identity } = this.replica
    const servers = this.servers.map((id) => ({ id, name: identity.nameOf(id), connected: this.isUp(id) }))
    return { replicas: this.wanted, servers, underReplicated: this.underReplicated }
  }

  problems(): string[] {
    const down = this.servers.filter((id) => !this.isUp(id)).map((id) => this.replica.identity.nameOf(id))
    const files = `${count(this.underReplicated, 'file')} on fewer than ${count(this.wanted, 'server')}`
    return [
      ...(this.underReplicated > 0
        ? [`Under-replicated: ${files}${down.length > 0 ? `. Offline: ${down.join(', ')}` : ''}`]
        : []),
      ...(this.replicas > this.servers.length
        ? [`replicas is ${this.replicas}, and the farm has ${count(this.servers.length, 'server')}`]
        : []),
    ]
  }

  stop(): void {
    this.stopped = true
    this.timers.stop()
  }

  private get wanted(): number {
    return Math.min(this.replicas || Infinity, this.servers.length)
  }

  private isUp(server: DeviceId): boolean {
    return server === this.replica.identity.device || !!this.sync.peers.get(server)
  }

  private keepers(row: Row): readonly DeviceId[] {
    return keepersOf(row.id, this.servers, this.replicas)
  }

  private isOwn(row: Row): boolean {
    return kindOf(row.id) !== 'file' || this.keepers(row).includes(this.replica.identity.device)
  }

  private soon(): void {
    const { identity, objects } = this.replica
    this.servers = [identity.device, ...this.sync.peers.siblings().map(deviceOf)].sort()
    this.replicas =
      Number(extendedOf(objects.rootFolder().state).find(({ name }) => name === REPLICAS)?.value) || 0
    const division = `${this.wanted} ${this.servers.join()}`
    if (division !== this.division) this.epoch++
    this.division = division
    if (this.passing) this.again = true
    else this.timers.once('pass', Math.max(SETTLE_MS, this.lastPassMs / DUTY), () => void this.run())
  }

  private async run(): Promise<void> {
    const { clock, log } = this.replica.env
    const started = clock.elapsed()
    this.passing = true
    try {
      await this.pass()
    } catch (error) {
      if (!this.stopped) log.warn('cannot divide the files among the servers', error)
    }
    this.lastPassMs = Math.min(60_000, clock.elapsed() - started)
    this.passing = false
    if (this.again) this.soon()
    this.again = false
  }

  /** It walks all files only when the division has changed, a handover is open, or some server lacks something. */
  private async pass(): Promise<void> {
    const { objects, database, stores, history, holdings, env } = this.replica
    const { epoch } = this
    const redivided = epoch !== this.reviewed
    const due = new Set([...this.recent, ...(this.newPeer ? this.unfetched : [])])
    this.newPeer = false
    for (const key of due) {
      this.recent.delete(key)
      this.unfetched.delete(key)
      await this.fetchHistory(objects.get(refOf(key)))
    }
    const lacks = this.lacking()
    const complete =
      this.servers.every((id) => this.isUp(id)) &&
      stores.all().every(({ number }) => holdings.queueLength(number) === 0) &&
      lacks.size === 0
    if (complete && !redivided && !this.handingOver) {
      this.underReplicated = 0
      return
    }
    let [under, steps, open, freed] = [0, 0, false, false]
    let surplus: Row[] = []
    const handOver = async (): Promise<void> => {
      const released = await this.handOver(surplus)
      open ||= released < surplus.length
      freed ||= released > 0
      surplus = []
    }
    for (const listed of objects.all()) {
      if (++steps % STEP === 0) await Promise.all([handOver(), database.relief() ?? env.clock.pause()])
      if (this.stopped) return
      const row = listed.state.body && objects.get(listed)
      if (!row || kindOf(row.id) !== 'file') continue
      if (redivided) this.reconsider(row)
      if (redivided && history.hasPast(row)) await this.fetchHistory(row)
      if (!this.isOwn(row) && !this.released.get(keyOf(row)) && this.hasAnyOf(row)) surplus.push(row)
      if (row.slot && this.isUnderReplicated(objects.get(row) ?? row, lacks)) under++
    }
    await handOver()
    this.underReplicated = under
    this.handingOver = open
    this.reviewed = epoch
    if (freed) await this.garbage.collect()
  }

  private reconsider(row: Row): void {
    const { objects, holdings, database } = this.replica
    const wanted = this.isOwn(row) && lackingBranches(row).length > 0
    const regained = this.isOwn(row) && this.released.get(keyOf(row))
    if (!regained && wanted === !!row.queued) return
    database.transact(() => {
      if (regained) this.released.delete(keyOf(row))
      if (wanted !== !!row.queued) objects.put(holdings.reviewed(row))
    })
  }

  /** What each other server says that it lacks, by store and server; true where it lacks too much to list. */
  private lacking(): Map<string, Set<string> | true> {
    const { stores, identity } = this.replica
    const lacks = new Map<string, Set<string> | true>()
    for (const store of stores.all()) {
      for (const server of this.servers.filter((id) => id !== identity.device)) {
        const report = this.sync.reports.of(store, server)
        if (!report || report.missingCount > report.missing.length)
          lacks.set(`${store.number} ${server}`, true)
        else if (report.missingCount > 0) lacks.set(`${store.number} ${server}`, new Set(report.missing))
      }
    }
    return lacks
  }

  private isUnderReplicated(row: Row, lacks: Map<string, Set<string> | true>): boolean {
    return this.keepers(row).some((server) => {
      if (server === this.replica.identity.device) return lackingBranches(row).length > 0
      const lacking = lacks.get(`${row.store} ${server}`)
      return !this.isUp(server) || lacking === true || !!lacking?.has(row.id)
    })
  }

  private hasAnyOf(row: Row): boolean {
    const { history, contents } = this.replica
    return history
      .bodies(row)
      .some(({ value }) => contents.chunks.storesOf(value.content.hash)?.includes(row.store))
  }

  private async fetchHistory(row: Row | undefined): Promise<void> {
    if (!row || !this.isOwn(row) || this.stopped) return
    const current = row.slot ? (row.state.body?.heads ?? []) : []
    for (const { dot, value } of this.replica.history.bodies(row)) {
      if (current.some((head) => head.dot === dot)) continue
      await this.sync.collector.fetchContent(row, value.content).catch((error: unknown) => {
        if (this.unfetched.size < MAX_RECENT) this.unfetched.add(keyOf(row))
        if (!(error instanceof NoSource)) throw error
      })
    }
  }

  /** Returns how many it let go. */
  private async handOver(rows: Row[]): Promise<number> {
    const { history, contents, holdings, objects, database } = this.replica
    const { epoch } = this
    const copies = new Map<Row, Copy[]>()
    for (const row of rows) {
      const whole: Copy[] = []
      for (const { content } of history.bodies(row).map(({ value }) => value)) {
        const isHere = (hash: typeof content.hash): boolean =>
          !!contents.chunks.storesOf(hash)?.includes(row.store)
        if (content.size > 0 && !(await firstAbsent(this.replica, content, isHere)))
          whole.push({ row, object: row.id, content })
      }
      copies.set(row, whole)
    }
    const kept = await keptElsewhere(
      this.replica,
      this.sync.peers,
      [...copies.values()].flat(),
      ({ row }, peers) => this.keepers(row).every((server) => peers.some(({ device }) => device === server)),
    )
    // If this server was a keeper meanwhile, those that said yes may have let go on its word.
    if (epoch !== this.epoch) return 0
    const confirmed = [...copies].filter(
      ([row, whole]) => !this.isOwn(row) && whole.every((copy) => kept.has(copy)),
    )
    database.transact(() => {
      for (const [listed, whole] of confirmed) {
        const row = objects.get(listed)
        if (row) holdings.unhold(row, whole.map(bodyKey))
        if (row) this.released.put(keyOf(row), true)
      }
    })
    return confirmed.length
  }
}
