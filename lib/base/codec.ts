/** Typed, validating encoders for all that is signed or sent. Whatever decodes is within its bounds. */
import c from 'compact-encoding'
import { assert, InvariantError } from './assert.js'
import { messageOf, ProtocolError } from './errors.js'

interface State {
  start: number
  end: number
  buffer: Buffer
}

export interface Codec<Value> {
  preencode(state: State, value: Value): void
  encode(state: State, value: Value): void
  decode(state: State): Value
}

export function encode<Value>(codec: Codec<Value>, value: Value): Buffer {
  const end = encodedLength(codec, value)
  const state: State = { start: 0, end, buffer: Buffer.allocUnsafe(end) }
  codec.encode(state, value)
  return state.buffer
}

export function encodedLength<Value>(codec: Codec<Value>, value: Value): number {
  const state: State = { start: 0, end: 0, buffer: Buffer.alloc(0) }
  codec.preencode(state, value)
  return state.end
}

export function decode<Value>(codec: Codec<Value>, buffer: Buffer): Value {
  const state: State = { start: 0, end: buffer.length, buffer }
  try {
    const value = codec.decode(state)
    if (state.start !== state.end) throw new Error('bytes left over')
    return value
  } catch (error) {
    if (error instanceof InvariantError) throw error
    throw new ProtocolError(`malformed data: ${messageOf(error)}`)
  }
}

export function checked<Value>(
  codec: Codec<Value>,
  what: string,
  valid: (value: Value) => boolean,
): Codec<Value> {
  return {
    ...codec,
    decode(state) {
      const value = codec.decode(state)
      if (!valid(value)) throw new Error(`invalid ${what}`)
      return value
    },
  }
}

export const bool = c.bool as Codec<boolean>
export const int64 = c.bigint64 as Codec<bigint>

export function uint(max = Number.MAX_SAFE_INTEGER): Codec<number> {
  return checked(c.uint as Codec<number>, 'number', (value) => value <= max)
}

/** The result shares memory with the input. */
export function bytes(max: number): Codec<Buffer> {
  return checked(c.buffer as Codec<Buffer>, 'length', (value) => value.length <= max)
}

function take(state: State, length: number, encoding: BufferEncoding): string {
  if (state.end - state.start < length) throw new Error('cut short')
  return state.buffer.toString(encoding, state.start, (state.start += length))
}

export function hex<Value extends string = string>(length: number): Codec<Value> {
  return {
    preencode: (state) => void (state.end += length),
    encode(state, value) {
      const written = state.buffer.write(value, state.start, length, 'hex')
      assert(written === length, 'an id that is encoded has its full length')
      state.start += length
    },
    decode: (state) => take(state, length, 'hex') as Value,
  }
}

export function text<Value extends string = string>(max: number, encoding: 'utf8' | 'latin1'): Codec<Value> {
  const length = uint(max)
  return {
    preencode(state, value) {
      const size = Buffer.byteLength(value, encoding)
      length.preencode(state, size)
      state.end += size
    },
    encode(state, value) {
      length.encode(state, Buffer.byteLength(value, encoding))
      state.start += state.buffer.write(value, state.start, encoding)
    },
    decode: (state) => take(state, length.decode(state), encoding) as Value,
  }
}

export function list<Value>(item: Codec<Value>, max: number): Codec<readonly Value[]> {
  const length = uint(max)
  return {
    preencode(state, values) {
      length.preencode(state, values.length)
      for (const value of values) item.preencode(state, value)
    },
    encode(state, values) {
      length.encode(state, values.length)
      for (const value of values) item.encode(state, value)
    },
    decode(state) {
      const values: Value[] = []
      for (let left = length.decode(state); left > 0; left--) values.push(item.decode(state))
      return values
    },
  }
}

export function optional<Value>(item: Codec<Value>): Codec<Value | undefined> {
  return {
    preencode(state, value) {
      state.end++
      if (value !== undefined) item.preencode(state, value)
    },
    encode(state, value) {
      bool.encode(state, value !== undefined)
      if (value !== undefined) item.encode(state, value)
    },
    decode: (state) => (bool.decode(state) ? item.decode(state) : undefined),
  }
}

/** A field at the very end of an encoding, which may be left off together with all that follow it. */
export function trailing<Value>(item: Codec<Value>): Codec<Value | undefined> {
  return {
    preencode: (state, value) => void (value !== undefined && item.preencode(state, value)),
    encode: (state, value) => void (value !== undefined && item.encode(state, value)),
    decode: (state) => (state.start < state.end ? item.decode(state) : undefined),
  }
}

export function pair<First, Second>(
  first: Codec<First>,
  second: Codec<Second>,
): Codec<readonly [First, Second]> {
  return {
    preencode(state, value) {
      first.preencode(state, value[0])
      second.preencode(state, value[1])
    },
    encode(state, value) {
      first.encode(state, value[0])
      second.encode(state, value[1])
    },
    decode: (state) => [first.decode(state), second.decode(state)],
  }
}

/** One of a list of words, sent as its position. New words go at the end. */
export function oneOf<const Word extends string>(words: readonly Word[]): Codec<Word> {
  const position = uint(words.length - 1)
  return {
    preencode: (state, word) => position.preencode(state, words.indexOf(word)),
    encode: (state, word) => position.encode(state, words.indexOf(word)),
    decode: (state) => words[position.decode(state)] as Word,
  }
}

/** Fields in the order given. Absent optional fields stay absent. */
export function struct<Value>(fields: { [Key in keyof Value]-?: Codec<Value[Key]> }): Codec<Value> {
  const entries = Object.entries(fields) as [keyof Value, Codec<unknown>][]
  return {
    preencode(state, value) {
      for (const [key, field] of entries) field.preencode(state, value[key])
    },
    encode(state, value) {
      for (const [key, field] of entries) field.encode(state, value[key])
    },
    decode(state) {
      const value: Partial<Record<keyof Value, unknown>> = {}
      for (const [key, field] of entries) {
        const decoded = field.decode(state)
        if (decoded !== undefined) value[key] = decoded
      }
      return value as Value
    },
  }
}

type Variants<Union extends { type: string }> = {
  [Type in Union['type']]: Codec<Omit<Extract<Union, { type: Type }>, 'type'>>
}

/** A union tagged by `type`, sent as its position. New variants go at the end. */
export function union<Union extends { type: string }>(variants: Variants<Union>): Codec<Union> {
  const tag = oneOf(Object.keys(variants))
  const body = (type: string): Codec<object> =>
    (variants as Record<string, Codec<object>>)[type] as Codec<object>
  return {
    preencode(state, value) {
      tag.preencode(state, value.type)
      body(value.type).preencode(state, value)
    },
    encode(state, value) {
      tag.encode(state, value.type)
      body(value.type).encode(state, value)
    },
    decode(state) {
      const type = tag.decode(state)
      return { type, ...body(type).decode(state) } as Union
    },
  }
}
