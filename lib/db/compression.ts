/**
 * Compresses one record at a time. Records are mostly ids in hex amid repeated structure, so runs of hex digits first
 * become the bytes that they spell. Then, as in LZ77, whatever has occurred before becomes a reference to it.
 * One call of zlib would cost more than all the rest of reading a record.
 *
 * Expanding never fails. Damaged input gives wrong bytes, which then fail the record's checksum.
 */
import { totalLength } from '../base/lengths.js'

export const DIGITS = Buffer.from('0123456789abcdef')
/** The value of each lower-case hex digit, and -1 for any other byte. */
export const DIGIT_VALUES = Int8Array.from({ length: 256 }, (_, byte) => DIGITS.indexOf(byte))

/** Comes before the byte count of a run of hex digits, or before 0 to stand for itself. MessagePack has no use for it. */
const HEX = 0xc1
const MIN_HEX_DIGITS = 8
const MAX_HEX_DIGITS = 2 * 255

/**
 * Compressed bytes are a list of steps: "take so many plain bytes, then repeat so many from a distance back". A step's
 * first byte holds both counts, and SAME_DISTANCE if the distance is that of the step before. A count that does not fit
 * goes on in a number of its own. The last step may end after its plain bytes.
 */
const MANY_PLAIN = 15
const MANY_REPEATED = 7
const SAME_DISTANCE = 8
const MIN_REPEAT = 2
const MAX_REPEAT = MIN_REPEAT + MANY_REPEATED + 255

const SCRATCH_BYTES = 64 * 1024
/** Holds the context, and then the record without hex. */
const windowScratch = Buffer.allocUnsafeSlow(SCRATCH_BYTES)
const outputScratch = Buffer.allocUnsafeSlow(SCRATCH_BYTES)
const MAX_HASH_BITS = 14
/** For each hash of three bytes, where in the window they last occurred. */
const lastPlaces = new Int32Array(2 ** MAX_HASH_BITS)

export function withoutHex(bytes: Buffer): Buffer {
  const target = Buffer.allocUnsafe(2 * bytes.length)
  return target.subarray(0, packHex(bytes, target, 0))
}

export function withHex(bytes: Buffer): Buffer {
  const target = Buffer.allocUnsafe(2 * bytes.length)
  return target.subarray(0, unpackHex(bytes, 0, bytes.length, target))
}

/** `context` holds bytes without hex that the record is likely to repeat. The result is valid until the next call. */
export function compress(bytes: Buffer, context: readonly Buffer[]): Buffer {
  const start = totalLength(context)
  const window = windowWith(context, start + 2 * bytes.length)
  const end = packHex(bytes, window, start)
  const output = atLeast(outputScratch, 2 * (end - start))
  const bits = Math.min(MAX_HASH_BITS, 33 - Math.clz32(end))
  lastPlaces.fill(0, 0, 1 << bits)
  let plainFrom = start
  let hashed = 0
  let written = 0
  let lastDistance = start
  for (let at = start; at < end;) {
    for (; hashed < at && hashed + 3 <= end; hashed++) lastPlaces[hashAt(window, hashed, bits)] = hashed
    let distance = at + 3 <= end ? at - (lastPlaces[hashAt(window, at, bits)] as number) : 0
    let length = repeatLength(window, at, end, distance)
    const atLastDistance = repeatLength(window, at, end, lastDistance)
    // A new distance has to pay for the bytes that it takes.
    if (length - (distance < 128 ? 1 : 2) <= Math.max(atLastDistance, 1)) {
      distance = lastDistance
      length = atLastDistance
    }
    if (length < MIN_REPEAT) {
      at++
      continue
    }
    const extra = length - MIN_REPEAT
    const repeat = Math.min(extra, MANY_REPEATED) | (distance === lastDistance ? SAME_DISTANCE : 0)
    written = beginStep(window, plainFrom, at, repeat, output, written)
    if (extra >= MANY_REPEATED) output[written++] = extra - MANY_REPEATED
    if (distance !== lastDistance) written = writeNumber(distance, output, written)
    lastDistance = distance
    plainFrom = at += length
  }
  if (plainFrom < end) written = beginStep(window, plainFrom, end, 0, output, written)
  return output.subarray(0, written)
}

/** Needs the context that `compress` had. The result is valid until the next call. */
export function expand(steps: Buffer, context: readonly Buffer[]): Buffer {
  const start = totalLength(context)
  let window = windowWith(context, start)
  let at = 0
  let end = start
  let distance = start
  const readNumber = (): number => {
    let value = 0
    for (let scale = 1; at < steps.length; scale *= 128) {
      const byte = steps[at++] as number
      value += (byte & 127) * scale
      if (byte < 128) break
    }
    return value
  }
  while (at < steps.length) {
    const first = steps[at++] as number
    const plain = (first >> 4) + (first >> 4 === MANY_PLAIN ? readNumber() : 0)
    if (!(plain <= steps.length - at)) break
    if (end + plain + MAX_REPEAT > window.length)
      window = Buffer.concat([window], 2 * (end + plain + MAX_REPEAT))
    for (const stop = at + plain; at < stop;) window[end++] = steps[at++] as number
    if (at === steps.length && (first & (SAME_DISTANCE | MANY_REPEATED)) === 0) break
    let length = MIN_REPEAT + (first & MANY_REPEATED)
    if ((first & MANY_REPEATED) === MANY_REPEATED) length += steps[at++] ?? 0
    if (!(first & SAME_DISTANCE)) distance = readNumber()
    if (!(distance > 0 && distance <= end)) break
    for (const stop = end + length; end < stop; end++) window[end] = window[end - distance] as number
  }
  const output = atLeast(outputScratch, 2 * (end - start))
  return output.subarray(0, unpackHex(window, start, end, output))
}

function atLeast(scratch: Buffer, bytes: number): Buffer {
  return bytes <= scratch.length ? scratch : Buffer.allocUnsafe(bytes)
}

function windowWith(context: readonly Buffer[], bytes: number): Buffer {
  const window = atLeast(windowScratch, bytes)
  let at = 0
  for (const part of context) {
    window.set(part, at)
    at += part.length
  }
  return window
}

function hashAt(window: Buffer, at: number, bits: number): number {
  const three =
    (window[at] as number) | ((window[at + 1] as number) << 8) | ((window[at + 2] as number) << 16)
  return Math.imul(three, 0x9e3779b1) >>> (32 - bits)
}

function repeatLength(window: Buffer, at: number, end: number, distance: number): number {
  const most = distance > 0 ? Math.min(MAX_REPEAT, end - at) : 0
  let length = 0
  while (length < most && window[at + length] === window[at + length - distance]) length++
  return length
}

/** Writes a step up to the end of its plain bytes. Like the functions below, it returns where it stopped writing. */
function beginStep(
  window: Buffer,
  from: number,
  to: number,
  repeat: number,
  output: Buffer,
  at: number,
): number {
  output[at++] = (Math.min(to - from, MANY_PLAIN) << 4) | repeat
  if (to - from >= MANY_PLAIN) at = writeNumber(to - from - MANY_PLAIN, output, at)
  while (from < to) output[at++] = window[from++] as number
  return at
}

/** Seven bits to a byte, the lowest first. */
function writeNumber(value: number, output: Buffer, at: number): number {
  for (; value >= 128; value >>>= 7) output[at++] = value | 128
  output[at] = value
  return at + 1
}

function packHex(bytes: Buffer, target: Buffer, to: number): number {
  const end = bytes.length
  const values = DIGIT_VALUES
  for (let at = 0; at < end;) {
    // The digits are packed as if they were a run, and written over if they prove too few.
    let next = at
    let filled = to + 2
    for (; next + 1 < end && next - at < MAX_HEX_DIGITS; next += 2) {
      const pair =
        ((values[bytes[next] as number] as number) << 4) | (values[bytes[next + 1] as number] as number)
      if (pair < 0) break
      target[filled++] = pair
    }
    if (next - at >= MIN_HEX_DIGITS) {
      target[to] = HEX
      target[to + 1] = (next - at) >> 1
      to = filled
      at = next
      continue
    }
    do {
      const byte = (target[to++] = bytes[at++] as number)
      if (byte === HEX) target[to++] = 0
    } while (at < end && (at < next || (values[bytes[at] as number] as number) < 0))
  }
  return to
}

function unpackHex(bytes: Buffer, at: number, end: number, target: Buffer): number {
  let to = 0
  while (at < end) {
    const byte = bytes[at++] as number
    // Bytes that are cut short must not end in one that was never there.
    if (byte === HEX && at === end) break
    const count = byte === HEX ? (bytes[at++] as number) : 0
    if (count === 0) target[to++] = byte
    for (const stop = Math.min(end, at + count); at < stop; at++) {
      target[to++] = DIGITS[(bytes[at] as number) >> 4] as number
      target[to++] = DIGITS[(bytes[at] as number) & 15] as number
    }
  }
  return to
}
