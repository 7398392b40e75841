/** Bitbox's version of a store: equal for equal commits, in whatever order they were merged. */
import { sha256, type Hash, type ObjectId } from './ids.js'
import { PARTS, type ObjectState } from './object.js'
import { dotsOf } from './register.js'

/** The exclusive or of every object's digest, so one change costs two hashes. It detects faults, not forgery. */
export type Digest = bigint

export function digestOf(id: ObjectId, state: ObjectState, aliases: readonly ObjectId[] = []): Digest {
  const heads = PARTS.map((part) => dotsOf(state[part]?.heads).join()).join(';')
  return BigInt.asIntN(64, BigInt(`0x${sha256(`${id};${heads};${aliases.join()}`).slice(0, 16)}`))
}

export function storeVersion(heads: readonly Hash[], digest: Digest): string {
  const content = BigInt.asUintN(64, digest).toString(16).padStart(16, '0')
  return `${sha256(heads.toSorted().join()).slice(0, 16)}-${content}`
}
