import { count } from '../../base/count.js'
import { UserError } from '../../base/errors.js'
import type { Job, Timers } from '../../base/jobs.js'
import { scan, type Table } from '../../db/database.js'
import { keyOf, refOf, type Ref } from '../../log/keys.js'
import { firstPlacesOfMigrations } from '../../model/migration.js'
import { PARTS, samePosition } from '../../model/object.js'
import { compareMigrations, isTrashed, migrationOf, winningPlace } from '../../model/places.js'
import type { VersionRecord } from '../../model/records.js'
import { changeTime, dotsOf } from '../../model/register.js'
import { versionsToDrop } from '../../model/thinning.js'
import type { Dot } from '../../model/version-vector.js'
import type { Past } from '../../tree/history.js'
import type { Uses } from '../../tree/replica.js'
import { isFolder, isLeftover, type Row } from '../../tree/rows.js'
import type { Settings } from '../../tree/settings.js'
import type { GarbageCollection } from '../selective/garbage-collection.js'

const AFTER_CHANGE_MS = 60_000
const TICK_MS = 3600_000
const SOONEST_MS = 2000
const LATEST_MS = 6 * 3600_000
/** A pass takes at most this fraction of the time. */
const MAX_TIME_FRACTION = 1 / 50
const STEP = 64
const DAY_MS = 86_400_000

/**
 * Schedules expiry. Now and then it passes over the objects that have old versions or are in the trash, in bounded
 * steps, and has `Expiry` prune each.
 */
export class Pruner {
  private readonly timers: Timers
  private nextPassMs = 0
  private readonly job: Job

  constructor(
    private readonly replica: Uses<'objects' | 'rows' | 'history' | 'unlisted' | 'localContent' | 'tree'>,
    private readonly expiry: Expiry,
    private readonly garbage: Pick<GarbageCollection, 'noteFreed'>,
    /** Whether a program has the object open, or has written to it. */
    private readonly isInUse: (row: Row) => boolean,
  ) {
    this.timers = replica.jobs.timers()
    this.job = replica.jobs.add('prune history', () => this.pass())
    // A snapshot does not say how much history had expired on its author's device. The author is assumed to have kept
    // as many days of it as this device does.
    replica.history.skipped.on((latest, forgotten) => {
      expiry.cutAt(latest, replica.ownTime.stamp() - expiry.keepMs)
      if (forgotten > 0) expiry.cutAt(forgotten, replica.ownTime.stamp())
    })
    replica.history.aged.on(() => this.schedule('changed', AFTER_CHANGE_MS))
    this.schedule('changed', AFTER_CHANGE_MS)
    this.readClockHourly()
  }

  prune(): Promise<void> {
    return this.job.drain()
  }

  /**
   * Own time counts a jump of the clock as a day at most. If it were not read between two suspends, they would count as
   * one jump, so it is read every hour.
   */
  private readClockHourly(): void {
    this.replica.ownTime.now()
    this.timers.once('tick', TICK_MS, () => this.readClockHourly())
  }

  private schedule(name: string, ms: number): void {
    if (this.timers.has(name)) return
    const wanted = Math.min(ms, this.expiry.keepMs / 4)
    const delay = Math.max(SOONEST_MS, wanted, this.nextPassMs / MAX_TIME_FRACTION)
    this.timers.once(name, delay, () => this.job.wake())
  }

  private async pass(): Promise<void> {
    const { history, unlisted, objects, database, env, jobs } = this.replica
    const started = env.clock.elapsed()
    let [bytes, steps, left] = [0, 0, 0]
    const forgotten: Ref[] = []
    const expireUnlisted = (): void =>
      unlisted.expire(this.expiry.keepMs).forEach(({ latest, since }) => this.expiry.cutAt(latest, since))
    if (unlisted.any) database.transact(expireUnlisted)
    for (const [key] of scan(history.ageing)) {
      if (++steps % STEP === 0) await jobs.pause()
      if (jobs.stopped) return
      database.transact(() => {
        bytes += this.expireLeftover(objects.get(refOf(key)))
        const row = objects.get(refOf(key))
        const { freed, finished } = row ? this.expiry.pruneObject(row) : { freed: 0, finished: true }
        if (row && !finished && keyOf(row) !== key) history.ageing.put(keyOf(row), true)
        if (finished && row?.forgotten && keyOf(row) === key) forgotten.push(refOf(key))
        else if (finished || (row && keyOf(row) !== key)) history.ageing.delete(key)
        bytes += freed
        if (!finished) left++
      })
    }
    await this.dropForgotten(forgotten)
    history.pruned.emit()
    // The next pass visits only the objects that are left, so its length is estimated from their number.
    this.nextPassMs = ((env.clock.elapsed() - started) * left) / Math.max(1, steps)
    this.timers.cancel('ageing')
    if (unlisted.any || history.ageing.range({ limit: 1 }).length > 0) this.schedule('ageing', LATEST_MS)
    this.garbage.noteFreed(bytes)
  }

  /** Returns the size of what it has freed. */
  private expireLeftover(row: Row | undefined): number {
    const { ownTime, tree } = this.replica
    if (!isLeftover(row) || ownTime.stamp() - (row.exportedAt ?? Infinity) < this.expiry.keepMs) return 0
    tree.discard(row)
    return row.shown?.body.content.size ?? 0
  }

  /**
   * Drops the rows of forgotten objects whose history has expired. A file that a program is writing returns with its
   * folders, and so does one that is restored from the trash. So folders go last, and stay while either can happen.
   */
  private async dropForgotten(refs: readonly Ref[]): Promise<void> {
    const { history, objects, rows, localContent, database, jobs } = this.replica
    const needed = new Set<string>()
    const dropped = new Set<string>()
    const isNeeded = (row: Row): boolean =>
      !history.isExpired(row) ||
      this.isInUse(row) ||
      needed.has(keyOf(row)) ||
      (isFolder(row) && [...history.formerChildren(row)].some((it) => history.trashedSince(it) !== undefined))
    const drop = (ref: Ref): void => {
      const row = objects.get(ref)
      if (!row?.forgotten || row.id !== ref.id) return
      if (isNeeded(row)) return [...objects.lineage(row)].forEach((above) => needed.add(keyOf(above)))
      for (const alias of row.aliases ?? []) rows.forgetAlias(row.store, alias)
      for (const id of [row.id, ...(row.aliases ?? [])]) dropped.add(keyOf({ store: row.store, id }))
      rows.forgetInode(row.inode)
      rows.drop(row)
      history.ageing.delete(keyOf(row))
      history.dropped.emit(row)
    }
    const queue = [...refs.filter((ref) => isFolder(ref)), ...refs.filter((ref) => !isFolder(ref))]
    while (queue.length > 0 && !jobs.stopped) {
      database.transact(() => queue.splice(-STEP).reverse().forEach(drop))
      await jobs.pause()
    }
    let steps = 0
    for (const entry of dropped.size > 0 ? localContent.kept.entries() : []) {
      if (jobs.stopped) return
      if (dropped.has(keyOf(entry))) database.transact(() => localContent.kept.disown(entry, entry.content))
      if (++steps % STEP === 0) await jobs.pause()
    }
  }
}

/**
 * Drops history and trash that are older than `history-days`, and thins out younger versions. Call `pruneObject` and
 * `cutAt` inside a transaction.
 */
export class Expiry {
  /** How far back history goes: the `time` and the `arrived` stamp of the latest change whose earlier state has expired. */
  private readonly horizon: Table<number>

  constructor(
    private readonly replica: Uses<'history' | 'unlisted'>,
    private readonly settings: Settings,
  ) {
    this.horizon = replica.database.table('history horizon')
  }

  get keepMs(): number {
    return this.settings.get('history-days') * DAY_MS
  }

  /** The time of the latest change whose earlier state has expired here. */
  get expiredBefore(): number | undefined {
    return this.horizon.get('time')
  }

  /** Throws if the history of that time has expired, since a folder would be restored wrongly from what is left. */
  checkWithinHistory(time: number): number {
    const [cut, arrived] = [this.expiredBefore, this.horizon.get('arrived') ?? 0]
    if (cut === undefined || !this.replica.ownTime.mayFollow(time, cut, arrived)) return time
    const days = count(this.settings.get('history-days'), 'day')
    throw new UserError(
      `History from that time has expired on this device, where it goes back only ${days}. ` +
        'Give a later time, or use another device; see: bbfs config history-days',
    )
  }

  /** Returns the size of the versions that it dropped, and whether the object has nothing left to expire. */
  pruneObject(row: Row): { freed: number; finished: boolean } {
    const { history, ownTime } = this.replica
    const pasts = this.stampedPasts(row)
    const now = ownTime.stamp()
    const since = history.trashedSince(row)
    const expired = since === undefined ? history.isExpired(row) : now - since >= this.keepMs
    const current = new Set(PARTS.flatMap((part) => dotsOf(row.state[part]?.heads).map((dot) => part + dot)))
    for (const dot of row.shown?.dots ?? []) current.add(`body${dot}`)
    const firstPlaces = firstPlacesOfMigrations(pasts.map(({ record }) => record))
      .filter(({ migration }) => compareMigrations(migration, migrationOf(row.state)) === 0)
      .map(({ version }) => version)
    for (const { dot } of firstPlaces) current.add(`place${dot}`)
    // An edit can arrive long after its object has emigrated, and must then be carried to the new store. That needs the
    // record of who moved the object, so this record stays when the rest expires from the trash.
    const lasting = new Set(
      firstPlaces.flatMap(({ dot, value }) => (isTrashed(value) && !row.forgotten ? `place${dot}` : [])),
    )

    const gone = new Set<Past>()
    for (const part of PARTS) {
      const all = pasts.filter(({ record }) => record.type === part)
      const drop = expired
        ? new Set(all.map(dotOf).filter((dot) => !lasting.has(part + dot)))
        : this.droppable(all, (dot) => current.has(part + dot), now)
      for (const past of all) if (drop.has(dotOf(past))) gone.add(past)
      this.relinkAncestry(row, all, drop)
    }
    for (const { record } of gone) history.forget(row.store, record)
    const places = pasts.filter((past) => past.record.type === 'place' && !gone.has(past))
    for (const { record } of gone) {
      if (!places.some((kept) => sameOrigin(kept.record, record))) history.forgetVacated(row.store, record)
    }
    if (expired && since !== undefined) {
      history.expire(row)
      if (!row.forgotten) history.expired.emit(row)
      this.cutAt(winningPlace(row.state)?.time ?? 0, since)
    }
    let freed = 0
    for (const { record } of gone) if (record.type === 'body') freed += record.version.value.content.size
    const canExpire = (past: Past): boolean => !current.has(past.record.type + dotOf(past)) && !gone.has(past)
    return { freed, finished: expired || (since === undefined && !pasts.some(canExpire)) }
  }

  /** Notes that the state before a change is no longer known. */
  cutAt(time: number, arrived: number): void {
    const { ownTime } = this.replica
    // If the change is dated in the future, this device's clock may be the wrong one, so the author's time is kept.
    const bounds = { time: ownTime.isFuture(time) ? time : ownTime.madeBy(time, arrived), arrived }
    for (const [key, value] of Object.entries(bounds))
      if (value > (this.horizon.get(key) ?? -Infinity)) this.horizon.put(key, value)
  }

  /**
   * An object's past versions. An arrival stamp that is ahead of the device's own count of time was made before that
   * count began. The version's age is then unknown, so it is stamped anew.
   */
  private stampedPasts(row: Row): Past[] {
    const { history, ownTime } = this.replica
    const pasts = [...history.pasts(row)]
    const now = ownTime.stamp()
    if ((history.trashedSince(row) ?? now) > now) history.restartTrashTime(row)
    return pasts.map((past) => {
      if (past.arrived <= now) return past
      const restarted = { ...past, arrived: now }
      history.rewrite(row.store, restarted)
      return restarted
    })
  }

  /** The versions that have expired or are thinned out. Only content is thinned, since a restore needs every place and mode. */
  private droppable(pasts: Past[], isCurrent: (dot: Dot) => boolean, now: number): Set<Dot> {
    const byArrival = pasts.toSorted((a, b) => a.arrived - b.arrived)
    const successors = new Map(
      byArrival.toReversed().flatMap((past) => past.record.version.follows.map((dot) => [dot, past])),
    )
    const replaced = byArrival.flatMap((past, index) => {
      const { dot, device } = past.record.version
      if (isCurrent(dot)) return []
      // A snapshot may have left out the version that replaced this one. The next version to arrive is used instead.
      const next = successors.get(dot) ?? byArrival[index + 1] ?? past
      const at = Math.max(past.arrived, next.arrived)
      const [madeAt, replacedAt] = [changeTime(past.record.version), changeTime(next.record.version)]
      return { dot, device, madeAt, replacedAt, at, age: now - at }
    })
    const expired = replaced.filter(({ age }) => age >= this.keepMs)
    for (const { replacedAt, at } of expired) this.cutAt(replacedAt, at)
    const thinned = pasts[0]?.record.type === 'body' ? versionsToDrop(replaced) : []
    return new Set([...expired.map(({ dot }) => dot), ...thinned])
  }

  /**
   * Keeps ancestry traceable when versions are dropped. If C follows B, B follows A, and B is dropped, then C is
   * rewritten to follow A.
   */
  private relinkAncestry(row: Row, pasts: Past[], drop: Set<Dot>): void {
    const follows = new Map(pasts.map((past) => [dotOf(past), past.record.version.follows]))
    // While some history is unlisted, a parent that is not listed may yet be.
    const isTraceable = (dot: Dot): boolean => follows.has(dot) || this.replica.unlisted.any
    for (const past of pasts) {
      const { record } = past
      if (drop.has(dotOf(past)) || !record.version.follows.some((dot) => drop.has(dot))) continue
      const reached = new Set(record.version.follows)
      for (const dot of reached)
        if (drop.has(dot)) for (const older of follows.get(dot) ?? []) reached.add(older)
      const kept = [...reached].filter((dot) => !drop.has(dot) && isTraceable(dot))
      const version = { ...record.version, follows: kept }
      this.replica.history.rewrite(row.store, { ...past, record: { ...record, version } as VersionRecord })
    }
  }
}

function dotOf({ record }: Past): Dot {
  return record.version.dot
}

function sameOrigin(a: VersionRecord, b: VersionRecord): boolean {
  return a.type === 'place' && b.type === 'place' && samePosition(a.version.value.from, b.version.value.from)
}
