/** Records: the pieces of state that commits carry. Applying one is a join. */
import {
  bool,
  checked,
  hex,
  int64,
  list,
  oneOf,
  optional,
  struct,
  text,
  uint,
  union,
  type Codec,
} from '../base/codec.js'
import {
  EMPTY,
  MAX_CHUNK_BYTES,
  MAX_CONTENT_DEPTH,
  MAX_FILE_BYTES,
  sameContent,
  type Content,
} from './content.js'
import {
  isValidName,
  kindOf,
  MAX_NAME_BYTES,
  ROOT,
  TRASH,
  type DeviceId,
  type Hash,
  type Name,
  type ObjectId,
  type StoreId,
} from './ids.js'
import { extendedBytes, MAX_DOTS, MAX_EXTENDED_BYTES, MAX_UNITED_BYTES, MAX_UNITED_COUNT } from './limits.js'
import {
  joinStates,
  PARTS,
  type Body,
  type ExtendedAttributes,
  type Migration,
  type ObjectState,
  type Part,
  type PartValues,
  type Place,
  type Position,
  type Touch,
} from './object.js'
import { isTrashed } from './places.js'
import { joinRegisters, registerOf, type Register, type Version } from './register.js'
import { covers, DOT_BYTES, joinVectors, type Dot, type VersionVector } from './version-vector.js'

export type VersionRecord = {
  [P in Part]: { readonly type: P; readonly object: ObjectId; readonly version: Version<PartValues[P]> }
}[Part]

/** Versions that were replaced and whose own records are not sent along. */
export interface ReplacedRecord {
  readonly type: 'replaced'
  readonly object: ObjectId
  readonly part: Part
  readonly vector: VersionVector
}

/** The two are one object. It has no dot: aliases are a set that only grows. */
export interface AliasRecord {
  readonly type: 'alias'
  readonly object: ObjectId
  readonly target: ObjectId
}

export type ObjectRecord = VersionRecord | ReplacedRecord | AliasRecord

export const MAX_LINK_BYTES = 4095
/** The last moment that a Date can hold. */
const MAX_TIME = 8.64e15

export const objectIdCodec = hex<ObjectId>(16)
export const storeIdCodec = hex<StoreId>(16)
export const deviceIdCodec = hex<DeviceId>(32)
export const hashCodec = hex<Hash>(32)
export const timeCodec = uint(MAX_TIME)

export const contentCodec = checked(
  struct<Content>({ size: uint(MAX_FILE_BYTES), hash: hashCodec, depth: uint(MAX_CONTENT_DEPTH) }),
  'content',
  (content) =>
    content.size === 0 ? sameContent(content, EMPTY) : content.depth > 0 || content.size <= MAX_CHUNK_BYTES,
)

export const dotCodec = hex<Dot>(DOT_BYTES)
export const dotsCodec = list(dotCodec, MAX_DOTS)
export const nameCodec = checked(text<Name>(MAX_NAME_BYTES, 'latin1'), 'name', isValidName)
const position = {
  parent: checked(objectIdCodec, 'parent', (id) => kindOf(id) === 'folder'),
  name: nameCodec,
}

const place = checked(
  struct<Place>({
    ...position,
    moves: uint(),
    born: bool,
    from: optional(checked(struct<Position>(position), 'old place', ({ parent }) => parent !== TRASH)),
    seen: optional(dotsCodec),
    journey: optional(struct<Migration>({ count: uint(), store: storeIdCodec })),
  }),
  'place',
  (value) => (isTrashed(value) ? value.from !== undefined : value.seen === undefined),
)

const body = struct<Body>({
  content: contentCodec,
  mtime: int64,
  target: optional(checked(text(MAX_LINK_BYTES, 'latin1'), 'link', (to) => to !== '' && !to.includes('\0'))),
})

const extended: Codec<ExtendedAttributes> = checked(
  list(
    struct({
      name: checked(text<Name>(MAX_NAME_BYTES, 'latin1'), 'attribute', (name) => /^user\.[^\0]+$/.test(name)),
      value: text(MAX_EXTENDED_BYTES, 'latin1'),
    }),
    MAX_UNITED_COUNT,
  ),
  'attributes',
  (attributes) => extendedBytes(attributes) <= MAX_UNITED_BYTES,
)

/** No time has this value. In a time's place it says that two follow: `time` and `restated`. */
const RESTATED = MAX_TIME + 1
/** In a time's place this says that the `signer` comes before the time. */
const SIGNER = MAX_TIME + 2
const timeOrMarker = uint(SIGNER)

export function versionCodec<Value>(value: Codec<Value>): Codec<Version<Value>> {
  const writer =
    (step: 'preencode' | 'encode'): Codec<Version<Value>>['encode'] =>
    (state, version) => {
      dotCodec[step](state, version.dot)
      dotsCodec[step](state, version.follows)
      deviceIdCodec[step](state, version.device)
      if (version.signer) {
        timeOrMarker[step](state, SIGNER)
        deviceIdCodec[step](state, version.signer)
      }
      if (version.restated !== undefined) timeOrMarker[step](state, RESTATED)
      timeCodec[step](state, version.time)
      if (version.restated !== undefined) timeCodec[step](state, version.restated)
      value[step](state, version.value)
    }
  const version: Codec<Version<Value>> = {
    preencode: writer('preencode'),
    encode: writer('encode'),
    decode(state) {
      const own = dotCodec.decode(state)
      const follows = dotsCodec.decode(state)
      const device = deviceIdCodec.decode(state)
      let first = timeOrMarker.decode(state)
      const signer = first === SIGNER ? deviceIdCodec.decode(state) : undefined
      if (signer) first = timeOrMarker.decode(state)
      const time = first === RESTATED ? timeCodec.decode(state) : first
      const restated = first === RESTATED ? timeCodec.decode(state) : undefined
      let decoded: Version<Value> = { dot: own, follows, device, time, value: value.decode(state) }
      if (restated !== undefined) decoded = { ...decoded, restated }
      return signer ? { ...decoded, signer } : decoded
    },
  }
  return checked(version, 'version', (it) => it.time <= MAX_TIME && !covers(it.follows, it.dot))
}

function versioned<Value>(value: Codec<Value>): Codec<{ object: ObjectId; version: Version<Value> }> {
  return struct({ object: objectIdCodec, version: versionCodec(value) })
}

export const objectRecordVariants = {
  place: versioned(place),
  body: versioned(body),
  mode: versioned(uint(0o7777)),
  touch: versioned(struct<Touch>({ mtime: int64, of: optional(dotCodec) })),
  extended: versioned(extended),
  replaced: struct<Omit<ReplacedRecord, 'type'>>({
    object: objectIdCodec,
    part: oneOf(PARTS),
    vector: dotsCodec,
  }),
  alias: struct<Omit<AliasRecord, 'type'>>({ object: objectIdCodec, target: objectIdCodec }),
}

export const objectRecordCodec = checked(union<ObjectRecord>(objectRecordVariants), 'record', fitsItsObject)

export function fitsItsObject(record: ObjectRecord): boolean {
  const kind = kindOf(record.object)
  if (record.object === TRASH) return false
  switch (record.type) {
    case 'place':
      return record.object !== ROOT
    case 'body': {
      const { target, content } = record.version.value
      return target === undefined ? kind === 'file' : kind === 'symlink' && content.size === 0
    }
    case 'alias':
      return (
        record.object > TRASH &&
        record.target > record.object &&
        kind !== 'anchor' &&
        kind === kindOf(record.target)
      )
    default:
      return true
  }
}

/** The same as joining `stateOf(record)`. */
export function joinRecord(state: ObjectState, record: VersionRecord | ReplacedRecord): ObjectState {
  if (record.type === 'replaced') return joinStates(state, stateOf(record))
  const [ours, theirs] = [state[record.type], registerOf<unknown>(record.version)]
  const joined: Partial<Record<Part, Register<unknown>>> = Object.assign({}, state)
  joined[record.type] = ours ? joinRegisters(ours, theirs) : theirs
  return joined as ObjectState
}

export function stateOf(record: VersionRecord | ReplacedRecord): ObjectState {
  return record.type === 'replaced'
    ? { [record.part]: { heads: [], replaced: joinVectors(record.vector, []) } }
    : { [record.type]: registerOf<unknown>(record.version) }
}

/** Records whose join is `state`. */
export function recordsOf(object: ObjectId, state: ObjectState, parts = PARTS): ObjectRecord[] {
  return parts.flatMap((part): ObjectRecord[] => {
    const register = state[part]
    if (!register) return []
    const heads = register.heads.map((version) => ({ type: part, object, version }) as VersionRecord)
    const replaced: ReplacedRecord[] = []
    for (let start = 0; start < register.replaced.length; start += MAX_DOTS) {
      const vector = register.replaced.slice(start, start + MAX_DOTS)
      replaced.push({ type: 'replaced', object, part, vector })
    }
    return [...heads, ...replaced]
  })
}

export function aliasRecords(target: ObjectId, aliases: readonly ObjectId[] = []): AliasRecord[] {
  return aliases.map((object) => ({ type: 'alias', object, target }))
}
