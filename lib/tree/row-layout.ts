/**
 * How a row is stored. There is one for every file, so it is made small: lists in place of named fields, each
 * device's key once, and nothing that follows from the rest. New fields go in the last element, by name.
 */
import type { Layout } from '../db/database.js'
import { refOf } from '../log/keys.js'
import { bodyKey, type SeenBody } from '../model/branches.js'
import type { DeviceId, Hash, Name, ObjectId } from '../model/ids.js'
import { PARTS, type Body, type ObjectState, type Part, type Place, type Position } from '../model/object.js'
import type { Register, Version } from '../model/register.js'
import { siblingOf, type Dot } from '../model/version-vector.js'
import { amended, BLANK, type Holding, type Row } from './rows.js'

type PackedVersion = [
  /** Undefined if it is the sibling of the version before: the two were the first of their parts, and made together. */
  dot: Dot | undefined,
  follows: readonly Dot[],
  device: number,
  /** Undefined if it is that of the version before, or for the first version the row's `ctime`. */
  time: number | undefined,
  value: unknown,
  restated?: number,
  signer?: DeviceId,
]
type PackedRegister = [replaced: readonly Dot[], ...heads: PackedVersion[]]
type PackedPlace = [
  ObjectId,
  Name,
  moves: number,
  born: boolean,
  rest?: Pick<Place, 'from' | 'seen' | 'journey'>,
]
/** An `mtime` that is a number counts nanoseconds from the time of its version. */
type PackedBody = [Hash, size: number, depth: number, mtime: bigint | number, target?: string]
/** For `slot`, `shown` and `held`, true stands for the usual case: they follow from the object's one place or body. */
type PackedRow = [
  /** These two are not read, since the key has them. */
  store: unknown,
  id: unknown,
  inode: number,
  ctime: number,
  devices: DeviceId[],
  registers: (PackedRegister | undefined)[],
  slot: Position | true | undefined,
  shown: SeenBody | true | undefined,
  held: readonly string[] | true | undefined,
  digest: bigint | undefined,
  announced: number | undefined,
  rest: Partial<Row> & { bringers?: Holding['deliveredBy']; queued?: Holding['queued'] },
]

const CACHE_BYTES = 8 * 1024 * 1024
const NO_DOTS: readonly Dot[] = []

type Positional = 'store' | 'id' | 'inode' | 'ctime' | 'state' | 'slot' | 'shown' | 'holding' | 'digest'
/** The compiler sees to it that no field is left out. */
const NAMED_FIELDS = Object.keys({
  aliases: true,
  displaced: true,
  presence: true,
  local: true,
  touched: true,
  madeAfter: true,
  knownAt: true,
  deletedAt: true,
  forgotten: true,
  exportedAt: true,
} satisfies Record<Exclude<keyof Row, Positional>, true>) as (keyof Row)[]

function nanoseconds(ms: number): bigint {
  return BigInt(Math.floor(ms)) * 1_000_000n
}

function packValue(part: Part, value: unknown, time: number): unknown {
  if (part === 'body') {
    const { content, mtime, target } = value as Body
    const offset = Number(mtime - nanoseconds(time))
    const packed: PackedBody = [
      content.hash,
      content.size,
      content.depth,
      Math.abs(offset) < 2 ** 31 ? offset : mtime,
    ]
    if (target !== undefined) packed.push(target)
    return packed
  }
  if (part !== 'place') return value
  const { parent, name, moves, born, from, seen, journey } = value as Place
  const packed: PackedPlace = [parent, name, moves, born]
  if (from ?? seen ?? journey)
    packed.push({ ...(from && { from }), ...(seen && { seen }), ...(journey && { journey }) })
  return packed
}

function unpackValue(part: Part, packed: unknown, time: number): unknown {
  if (part === 'body') {
    const [hash, size, depth, stored, target] = packed as PackedBody
    const mtime = typeof stored === 'number' ? nanoseconds(time) + BigInt(stored) : stored
    const content = { size, hash, depth }
    return target === undefined ? { content, mtime } : { content, mtime, target }
  }
  if (part !== 'place') return packed
  const [parent, name, moves, born, rest] = packed as PackedPlace
  return { parent, name, moves, born, ...rest }
}

function only<Value>(register: Register<Value> | undefined): Version<Value> | undefined {
  return register?.heads.length === 1 ? register.heads[0] : undefined
}

function restOf(row: Row): Partial<Row> {
  const rest: Record<string, unknown> = {}
  for (const field of NAMED_FIELDS) if (row[field] !== undefined) rest[field] = row[field]
  const { deliveredBy, queued } = row.holding
  if (deliveredBy) rest.bringers = deliveredBy
  if (queued) rest.queued = queued
  return rest
}

function pack(row: Row): PackedRow {
  const { state, slot, shown } = row
  const { held, announced } = row.holding
  const devices: DeviceId[] = []
  let [lastDot, lastTime] = ['' as Dot, row.ctime]
  const registers = PARTS.map((part, index): PackedRegister | undefined => {
    const register: Register<unknown> | undefined = state[part]
    if (!register) return undefined
    const packed: PackedRegister = [register.replaced]
    for (const { dot, follows, device, time, restated, signer, value } of register.heads) {
      if (!devices.includes(device)) devices.push(device)
      const head: PackedVersion = [
        dot === siblingOf(lastDot, index) ? undefined : dot,
        follows,
        devices.indexOf(device),
        time === lastTime ? undefined : time,
        packValue(part, value, time),
      ]
      lastDot = dot
      lastTime = time
      if (signer) head.push(restated, signer)
      else if (restated !== undefined) head.push(restated)
      packed.push(head)
    }
    return packed
  })
  const [place, body] = [only(state.place)?.value, only(state.body)]
  const usualSlot = !!slot && slot.parent === place?.parent && slot.name === place.name
  const usualShown =
    !!body &&
    shown?.dots.length === 1 &&
    shown.dots[0] === body.dot &&
    bodyKey(shown.body) === bodyKey(body.value)
  const usualHeld = !!body && held?.length === 1 && held[0] === bodyKey(body.value)
  const { inode, ctime, digest } = row
  return [
    null,
    null,
    inode,
    ctime,
    devices,
    registers,
    usualSlot || slot,
    usualShown || shown,
    usualHeld || held,
    digest,
    announced,
    restOf(row),
  ]
}

function unpack(packed: unknown, key: string): Row {
  const { store, id } = refOf(key)
  const [, , inode, ctime, devices, registers, slot, shown, held, digest, announced, rest] =
    packed as PackedRow
  const parts: Partial<Record<Part, Register<unknown>>> = {}
  let [lastDot, lastTime] = ['' as Dot, ctime]
  for (const [index, part] of PARTS.entries()) {
    const register = registers[index]
    if (!register) continue
    const heads = (register.slice(1) as PackedVersion[]).map(
      ([dot = siblingOf(lastDot, index), follows, device, time = lastTime, value, restated, signer]) => {
        lastDot = dot
        lastTime = time
        const head = {
          dot,
          follows: follows.length > 0 ? follows : NO_DOTS,
          device: devices[device] as DeviceId,
          time,
          value: unpackValue(part, value, time),
        }
        const dated = restated === undefined ? head : { ...head, restated }
        return signer ? { ...dated, signer } : dated
      },
    )
    parts[part] = { heads, replaced: register[0] }
  }
  const state = parts as ObjectState
  const [place, body] = [only(state.place)?.value as Place, only(state.body) as Version<Body>]
  const { bringers, queued, ...named } = rest
  const row = amended(BLANK, {
    store,
    id,
    state,
    inode,
    ctime,
    slot: slot === true ? { parent: place.parent, name: place.name } : slot,
    shown: shown === true ? { dots: [body.dot], body: body.value } : shown,
    holding: { held: held === true ? [bodyKey(body.value)] : held, deliveredBy: bringers, queued, announced },
    digest,
  })
  return Object.assign(row, named)
}

export const ROW_LAYOUT: Layout<Row> = { pack, unpack, cacheBytes: CACHE_BYTES }
