import type { Settings } from '../device/settings.js'
import { count } from '../model/count.js'
import { UserError } from '../model/errors.js'
import { PARTS, samePosition } from '../model/object.js'
import { isTrashed, winningPlace } from '../model/places.js'
import type { VersionRecord } from '../model/records.js'
import { dotsOf } from '../model/register.js'
import { versionsToDrop } from '../model/retention.js'
import type { Dot } from '../model/version-vector.js'
import type { Past } from '../replica/history.js'
import type { Replica } from '../replica/replica.js'
import type { Row } from '../replica/rows.js'
import { departuresIn } from '../sharing/provenance.js'
import type { Table } from '../storage/database.js'

const DAY_MS = 86_400_000
/** A time that is so little ahead still counts as now. */
const LEEWAY_MS = 60_000

/** Cuts history and trash after `history-days`, and thins what is younger. Prune inside a transaction. */
export class Expiry {
  /** Before this time some history has expired, whatever `history-days` has been set to since. */
  private readonly horizon: Table<number>

  constructor(
    private readonly replica: Replica,
    private readonly settings: Settings,
  ) {
    this.horizon = replica.database.table('history horizon')
  }

  get keepMs(): number {
    return this.settings.get('history-days') * DAY_MS
  }

  /** Further back than history is kept, a folder would be restored wrongly. */
  checkWithinHistory(time: number): number {
    const now = this.replica.env.clock.now()
    if (time > now + LEEWAY_MS)
      throw new UserError('That time is in the future. Check the date and the time zone.')
    if (now - time <= this.keepMs) {
      if (time >= (this.horizon.get('time') ?? 0)) return time
      throw new UserError(
        'History from that time has expired on this device. Give a later time, or use another device.',
      )
    }
    const days = count(this.settings.get('history-days'), 'day')
    throw new UserError(
      `History goes back only ${days} on this device. Give a later time; see: bbfs config history-days`,
    )
  }

  pruneGaps(): void {
    const { gaps, env } = this.replica
    for (const { since } of gaps.expire(env.clock.now() - this.keepMs)) this.cutAt(since)
  }

  pruneObject(row: Row): { freed: number; finished: boolean } {
    const { history, env } = this.replica
    const now = env.clock.now()
    const pasts = [...history.pasts(row)]
    const since = history.trashedSince(row)
    const expired = since === undefined ? history.isExpired(row) : now - since >= this.keepMs
    const current = new Set(PARTS.flatMap((part) => dotsOf(row.state[part]?.heads).map((dot) => part + dot)))
    for (const dot of row.shown?.dots ?? []) current.add(`body${dot}`)
    const departures = departuresIn(
      pasts.map(({ record }) => record),
      winningPlace(row.state)?.value.journey,
    ).map(({ version }) => version)
    for (const { dot } of departures) current.add(`place${dot}`)
    // Who took it to another store outlasts the trash: without that, a late edit could not follow it.
    const lasting = new Set(departures.flatMap(({ dot, value }) => (isTrashed(value) ? `place${dot}` : [])))

    const gone = new Set<Past>()
    for (const part of PARTS) {
      const all = pasts.filter(({ record }) => record.type === part)
      const drop = expired
        ? new Set(all.map(dotOf).filter((dot) => !lasting.has(part + dot)))
        : this.droppable(all, (dot) => current.has(part + dot), now)
      for (const past of all) if (drop.has(dotOf(past))) gone.add(past)
      this.bridge(row, all, drop)
    }
    for (const { record } of gone) history.forget(row.store, record)
    const places = pasts.filter((past) => past.record.type === 'place' && !gone.has(past))
    for (const { record } of gone) {
      if (!places.some((kept) => sameOrigin(kept.record, record))) history.forgetVacated(row.store, record)
    }
    if (expired && since !== undefined) {
      history.expire(row)
      this.cutAt(since)
    }
    return {
      freed: [...gone].reduce(
        (sum, { record }) => sum + (record.type === 'body' ? record.version.value.content.size : 0),
        0,
      ),
      finished: expired || (since === undefined && isBare(pasts, gone, current)),
    }
  }

  private cutAt(time: number): void {
    if (time > (this.horizon.get('time') ?? 0)) this.horizon.put('time', time)
  }

  /** Only content is thinned. Places and modes are small, and restoring a folder needs them all. */
  private droppable(pasts: Past[], isCurrent: (dot: Dot) => boolean, now: number): Set<Dot> {
    const replacedAt = new Map<Dot, number>()
    for (const { record, arrived } of pasts) {
      for (const dot of record.version.follows)
        replacedAt.set(dot, Math.min(arrived, replacedAt.get(dot) ?? Infinity))
    }
    // Versions that came in one burst, as after time offline, are told apart by their authors' times.
    const replaced = pasts
      .filter((past) => !isCurrent(dotOf(past)))
      .map((past) => ({
        past,
        dot: dotOf(past),
        at: Math.max(past.arrived, replacedAt.get(dotOf(past)) ?? 0),
      }))
    const old = replaced.filter(({ at }) => now - at >= this.keepMs)
    for (const { at } of old) this.cutAt(at)
    const expired = old.map(({ dot }) => dot)
    if (pasts[0]?.record.type !== 'body') return new Set(expired)
    const successorTime = new Map(
      pasts.flatMap(({ record: { version } }) => version.follows.map((dot) => [dot, version.time])),
    )
    const candidates = replaced.map(({ past: { record }, dot }) => ({
      dot,
      device: record.version.device,
      madeAt: record.version.time,
      replacedAt: successorTime.get(dot) ?? record.version.time,
    }))
    return new Set([...expired, ...versionsToDrop(candidates, now)])
  }

  /** What followed a dropped version now follows what that one did, so ancestry can still be traced. */
  private bridge(row: Row, pasts: Past[], drop: Set<Dot>): void {
    const follows = new Map(pasts.map((past) => [dotOf(past), past.record.version.follows]))
    // While history has gaps, a parent that is not listed may yet be.
    const isTraceable = (dot: Dot): boolean => follows.has(dot) || this.replica.gaps.any
    for (const past of pasts) {
      const { record } = past
      if (drop.has(dotOf(past)) || !record.version.follows.some((dot) => drop.has(dot))) continue
      const reached = new Set(record.version.follows)
      for (const dot of reached)
        if (drop.has(dot)) for (const older of follows.get(dot) ?? []) reached.add(older)
      const version = {
        ...record.version,
        follows: [...reached].filter((dot) => !drop.has(dot) && isTraceable(dot)),
      }
      this.replica.history.rewrite(row.store, { ...past, record: { ...record, version } as VersionRecord })
    }
  }
}

function dotOf({ record }: Past): Dot {
  return record.version.dot
}

function isBare(pasts: Past[], gone: Set<Past>, current: Set<string>): boolean {
  return pasts.every((past) => current.has(past.record.type + dotOf(past)) || gone.has(past))
}

function sameOrigin(a: VersionRecord, b: VersionRecord): boolean {
  return a.type === 'place' && b.type === 'place' && samePosition(a.version.value.from, b.version.value.from)
}
