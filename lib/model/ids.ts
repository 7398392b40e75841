import { createHash, hash } from 'node:crypto'
import { v4 } from 'uuid'
import type { Random } from '../base/environment.js'

export type Path = readonly Name[]

type Brand<Label extends string> = string & { readonly brand: Label }

/** A UUID as 32 hex digits. Its last two bits hold the object's kind, so no two records can disagree on it. */
export type ObjectId = Brand<'object'>
/** 32 hex digits. Also the id of the anchor that places the store in each member's root store. */
export type StoreId = Brand<'store'>
/** An Ed25519 public key in hex. */
export type DeviceId = Brand<'device'>
/** An Ed25519 public key in hex. */
export type UserId = Brand<'user'>
/** SHA-256 in hex. */
export type Hash = Brand<'hash'>
/** Bytes, one to a character (Latin-1), so that any file name survives and compares bytewise. */
export type Name = Brand<'name'>
/** This device's short number for a store. It never leaves the device. */
export type StoreNumber = number & { readonly brand: 'store number' }

const KINDS = ['file', 'folder', 'symlink', 'anchor'] as const
export type Kind = (typeof KINDS)[number]

const LETTER_A = 0x61
const SHARED_DIGITS = 3
const IDS_PER_RUN = 1024

export const MAX_NAME_BYTES = 255
export const ROOT = '00000000000000000000000000000001' as ObjectId
export const TRASH = '00000000000000000000000000000005' as ObjectId

export function kindOf(id: ObjectId): Kind {
  const digit = id.charCodeAt(id.length - 1)
  return KINDS[(digit < LETTER_A ? digit : digit - LETTER_A + 10) & 3] as Kind
}

export function withKind(hex: string, kind: Kind): ObjectId {
  const last = (parseInt(hex.charAt(31), 16) & 12) | KINDS.indexOf(kind)
  return (hex.slice(0, 31) + last.toString(16)) as ObjectId
}

const uuid = Buffer.alloc(16)

export function newObjectId(kind: Kind, random: Random): ObjectId {
  return withKind(v4({ random: random(16) }, uuid).toString('hex'), kind)
}

/**
 * Gives random ids in runs that begin alike, so that objects made together share pages of the database. Once many are
 * being made, the next digit rises through each run, so that those pages are filled one after another. The object's
 * folder and name go into the id, since a machine that is reverted with its memory draws the same numbers again.
 */
export function objectIdSource(random: Random): (kind: Kind, place: string) => ObjectId {
  let [start, made] = ['', 0]
  return (kind, place) => {
    const id = newObjectId(kind, () => hash('sha256', random(16).toString('hex') + place, 'buffer'))
    const inRun = made++ % IDS_PER_RUN
    if (inRun === 0) start = id.slice(0, SHARED_DIGITS)
    const rising = made > IDS_PER_RUN ? Math.floor((16 * inRun) / IDS_PER_RUN).toString(16) : ''
    return (start + rising + id.slice(SHARED_DIGITS + rising.length)) as ObjectId
  }
}

export function formatUuid(id: ObjectId): string {
  return id.replace(/^(.{8})(.{4})(.{4})(.{4})/, '$1-$2-$3-$4-')
}

export function sha256(...parts: (Uint8Array | string)[]): Hash {
  if (parts.length === 1) return hash('sha256', parts[0] as Uint8Array | string) as Hash
  const running = createHash('sha256')
  for (const part of parts) running.update(part)
  return running.digest('hex') as Hash
}

export function nameFromText(text: string): Name {
  return Buffer.from(text).toString('latin1') as Name
}

export function nameToText(name: string): string {
  return Buffer.from(name, 'latin1').toString()
}

/** Shortens a name to at most `maxBytes`. The cut never falls inside a UTF-8 character. */
export function cutName(name: string, maxBytes: number): Name {
  let length = maxBytes
  while (length > maxBytes - 3 && (name.charCodeAt(length) & 0xc0) === 0x80) length--
  return name.slice(0, length) as Name
}

export function isValidName(name: string): boolean {
  return (
    name.length > 0 && name.length <= MAX_NAME_BYTES && name !== '.' && name !== '..' && !/[/\0]/.test(name)
  )
}

/** Relative to the mount's root, which is itself ".". */
export function pathText(path: readonly Name[]): string {
  return path.map(nameToText).join('/') || '.'
}

export function isoTime(ms: number): string {
  return new Date(ms).toISOString()
}
