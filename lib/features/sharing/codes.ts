/**
 * One-time codes, as people read, type and paste them: 25 bytes in Crockford's base32, eight groups of five.
 *
 *     version and kind (1) | expiry in seconds (5) | secret (16) | checksum (3)
 *
 * Every later version must end in the same checksum, so that a newer code can be told from a mistyped one.
 */
import { base32crockford } from '@scure/base'
import type { Random } from '../../base/environment.js'
import { UserError } from '../../base/errors.js'
import { isoTime, sha256 } from '../../model/ids.js'

const KINDS = ['link', 'share', 'enroll', 'farm', 'recovery'] as const
export type CodeKind = (typeof KINDS)[number]

export interface Code {
  readonly kind: CodeKind
  readonly secret: Buffer
  /** A wall time in milliseconds, rounded up to a whole second. */
  readonly expiresMs: number
}

/** Crockford's base32 has every digit and letter but U. It reads O as 0, and I and L as 1. */
const NOT_BASE32 = /[^0-9A-TV-Z]/u
const VERSION = 1
const EXPIRY_BYTES = 5
const SECRET_BYTES = 16
const CHECKSUM_BYTES = 3
const BODY_BYTES = 1 + EXPIRY_BYTES + SECRET_BYTES
const CODE_CHARACTERS = ((BODY_BYTES + CHECKSUM_BYTES) * 8) / 5
/** The characters that mail, chat programs and shells put in and around a code. */
const DECORATION = /[\s\p{Pd}\p{Pi}\p{Pf}\p{Cf}\u2212"'`„.,<>]/gu

export function newCode(kind: CodeKind, expiresMs: number, random: Random): Code {
  return { kind, secret: random(SECRET_BYTES), expiresMs: Math.ceil(expiresMs / 1000) * 1000 }
}

export function formatCode(code: Code): string {
  const body = Buffer.alloc(BODY_BYTES)
  body.writeUInt8((VERSION << 4) | KINDS.indexOf(code.kind))
  body.writeUIntBE(code.expiresMs / 1000, 1, EXPIRY_BYTES)
  body.set(code.secret, 1 + EXPIRY_BYTES)
  return base32crockford.encode(Buffer.concat([body, checksum(body)])).replace(/.{5}(?=.)/g, '$&-')
}

/** Does not check the expiry. The device that made the code decides that, since clocks may differ. */
export function parseCode(text: string): Code {
  const characters = text.replace(DECORATION, '').toUpperCase()
  const stray = NOT_BASE32.exec(characters)?.[0]
  if (stray !== undefined) throw mistyped(`no code contains ${JSON.stringify(stray)}`)

  const bytes = fromBase32(characters)
  const body = bytes.subarray(0, -CHECKSUM_BYTES)
  const intact = body.length > 0 && checksum(body).equals(bytes.subarray(-CHECKSUM_BYTES))
  const header = body[0] ?? 0
  const kind = header >> 4 === VERSION ? KINDS[header & 15] : undefined
  if (intact && kind === undefined) {
    throw new UserError('This code is from a newer release of bbfs. Upgrade bbfs on this device.')
  }
  const length = `it has ${characters.length} letters and digits instead of ${CODE_CHARACTERS}`
  if (characters.length < CODE_CHARACTERS) {
    throw new UserError(`This code is incomplete: ${length}. Copy all of it.`)
  }
  if (characters.length > CODE_CHARACTERS) throw mistyped(length)
  if (!intact || kind === undefined) throw mistyped('at least one character is wrong')
  return {
    kind,
    secret: body.subarray(1 + EXPIRY_BYTES),
    expiresMs: body.readUIntBE(1, EXPIRY_BYTES) * 1000,
  }
}

/** What to say to someone who gives a code to the wrong command. */
const WRONG_KINDS: Record<CodeKind, string> = {
  link: "This is a code for linking a user's device. On that device, use: bbfs link CODE",
  farm: 'This is a code for joining a farm. On a Team Server, use: bbfs link CODE',
  share: 'This is an invitation to a shared folder. Use: bbfs join CODE',
  enroll: 'This code is for a Team Server. On the server, use: bbfs join CODE',
  recovery: 'This is a recovery key. Use: bbfs recover KEY',
}

export function requireKind(code: Code, kind: CodeKind): Code {
  if (code.kind !== kind) throw new UserError(WRONG_KINDS[code.kind])
  return code
}

/** A code as the control API returns it. `expires` is an ISO time. */
export type NewCode = { code: string; expires: string }

export function describeCode(code: Code): NewCode {
  return { code: formatCode(code), expires: isoTime(code.expiresMs) }
}

function mistyped(cause: string): UserError {
  return new UserError(`This code is mistyped: ${cause}. Check it and try again.`)
}

function checksum(body: Buffer): Buffer {
  return Buffer.from(sha256('bbfs code', body), 'hex').subarray(0, CHECKSUM_BYTES)
}

/** The library refuses bits that make no whole byte. A code that was cut short has such bits, so they are dropped. */
function fromBase32(characters: string): Buffer {
  const padded = characters.padEnd(Math.ceil(characters.length / 8) * 8, '0')
  return Buffer.from(base32crockford.decode(padded)).subarray(0, Math.floor((characters.length * 5) / 8))
}
