import { LRUCache } from 'lru-cache'
import { labelTime } from '../log/context.js'
import { bodyKey } from '../model/branches.js'
import { sha256, type StoreNumber } from '../model/ids.js'
import { PARTS, type Body, type Part, type PartValues } from '../model/object.js'
import type { ObjectRecord, VersionRecord } from '../model/records.js'
import { authorOf, dotsOf, hasSeen, signedBy, type Register, type Version } from '../model/register.js'
import { LANE_BYTES, laneOf, makeDot, siblingOf, tickOf, type Dot } from '../model/version-vector.js'
import type { Uses } from './replica.js'
import { amended, isHeld, type Row } from './rows.js'

export interface NewBody {
  readonly value: Body
  /** The versions that it replaces. Other branches stay. */
  readonly follows: readonly Dot[]
  /** Whether all of its chunks are here, in this store. */
  readonly whole: boolean
  /** If this version writes an earlier one again, as a restore does: who wrote the earlier one, and when. */
  readonly origin?: Pick<Version<Body>, 'device' | 'signer' | 'time'>
}

/**
 * New values for parts of an object. A new body replaces only the versions in its `follows`, so other branches stay. A
 * new value for any other part replaces all the present versions of that part.
 */
export type Changes = Partial<Omit<PartValues, 'body'>> & { readonly body?: NewBody }

const REMEMBERED_LANES = 4096
const LANES_PER_DRAW = 256

/** Turns this device's changes into versions, applies them, and queues them for peers. */
export class Author {
  /** The last tick of each lane that this run of the daemon began, by writer. See model/version-vector.ts for lanes. */
  private readonly lanes = new LRUCache<string, number>({ max: REMEMBERED_LANES })
  private randomBytes: Buffer = Buffer.alloc(0)
  private drawn = 0

  constructor(
    private readonly replica: Uses<'identity' | 'objects' | 'localContent' | 'tree' | 'outbox' | 'grants'>,
  ) {}

  /** Stores `row` as given, with the changes on top, and returns what it has become. `time` is when the user made them. */
  write(row: Row, changes: Changes, time = labelTime(this.replica)): Row {
    const { identity, localContent, grants, tree, outbox, objects } = this.replica
    const { body } = changes
    const records: VersionRecord[] = []
    let lane: string | undefined
    const firstDot = (part: Part): Dot => {
      lane ??= this.newLane(`${row.id}${time}${body ? bodyKey(body.value) : ''}`)
      return makeDot(siblingOf(lane, PARTS.indexOf(part)), 1)
    }
    // A lane goes on only under one writer, so a dot that is used twice always shows as a fork in one store's log.
    const scope = row.local ? 'local' : outbox.writerKey(row.store)
    const add = (type: Part, value: unknown, follows: readonly Dot[], origin?: NewBody['origin']): Dot => {
      const register = row.state[type]
      const dot = (scope ? this.nextInLane(scope, register, follows) : undefined) ?? firstDot(type)
      // A local-only object gets new dots when it is replicated, so its first lanes are not worth remembering.
      if (scope && (register || !row.local)) this.lanes.set(scope + laneOf(dot), tickOf(dot))
      const now = Math.max(0, Math.floor(time))
      const version = origin
        ? signedBy(
            { dot, follows, device: origin.device, time: origin.time, restated: now, value },
            authorOf(origin),
          )
        : { dot, follows, device: identity.device, time: now, value }
      records.push({ type, object: row.id, version } as VersionRecord)
      return dot
    }
    for (const part of PARTS) {
      if (part !== 'body' && changes[part] !== undefined)
        add(part, changes[part], dotsOf(row.state[part]?.heads))
    }
    if (body) {
      const dot = add('body', body.value, body.follows, body.origin)
      this.replica.contents.protect(body.value.content)
      // An earlier version may be written again while its content is not here. If the name shows content that is here,
      // it goes on showing that until the other has been fetched.
      const waits = !body.whole && !!body.origin && !!row.shown && isHeld(row, row.shown.body)
      if (!waits) row = amended(row, { shown: { dots: [dot], body: body.value } })
      if (!row.local) localContent.kept.add(row, { dot, value: body.value })
      if (!body.whole) grants.add(row, body.value.content)
      const key = bodyKey(body.value)
      row = body.whole ? localContent.withHeld(row, key) : localContent.deliveredBy(row, [key])
    }
    tree.applyTo(row, records)
    if (!row.local) outbox.add(row.store, records)
    return objects.reload(row)
  }

  /** The next version of a register, for a record that the caller makes. */
  version<Value>(register: Register<Value> | undefined, value: Value): Version<Value> {
    const [follows, time] = [dotsOf(register?.heads), labelTime(this.replica)]
    const dot = makeDot(this.newLane(`${follows.join()}${time}`), 1)
    return { dot, follows, device: this.replica.identity.device, time, value }
  }

  /** Applies records that are complete already, such as aliases or another store's versions, and queues them for peers. */
  addRecords(store: StoreNumber, records: readonly ObjectRecord[]): void {
    this.replica.tree.apply(store, records)
    this.replica.outbox.add(store, records)
  }

  /** Another copy of this device may be using the same lanes. */
  forgetLanes(): void {
    this.lanes.clear()
  }

  /**
   * The next dot in one of this device's lanes, if any can go on. A version vector that covers a tick covers all earlier
   * ticks of its lane. If a new version shared a lane with a branch that is to stay, whatever replaced the new version
   * would silently end that branch too. So a lane is continued only if its last version is replaced, by the new one or
   * already.
   */
  private nextInLane(
    scope: string,
    register: Register<unknown> | undefined,
    follows: readonly Dot[],
  ): Dot | undefined {
    const isLatest = (dot: Dot): boolean => this.lanes.get(scope + laneOf(dot)) === tickOf(dot)
    const last = follows.find(isLatest) ?? register?.replaced.find(isLatest)
    const next = last && makeDot(laneOf(last), tickOf(last) + 1)
    // If this machine was reverted, the other side's versions may have come in another device's commit.
    return next && !hasSeen(register, next) ? next : undefined
  }

  /** A machine that is reverted with its memory draws the same numbers again, so the `change` goes into the lane too. */
  private newLane(change: string): string {
    if (this.drawn === this.randomBytes.length) {
      this.randomBytes = this.replica.env.random(LANE_BYTES * LANES_PER_DRAW)
      this.drawn = 0
    }
    const random = this.randomBytes.toString('hex', this.drawn, (this.drawn += LANE_BYTES))
    return sha256(random + change).slice(0, LANE_BYTES * 2)
  }
}
