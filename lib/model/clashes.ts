/** What becomes of several objects at one path. */
import { cutName, kindOf, MAX_NAME_BYTES, type Kind, type Name, type ObjectId } from './ids.js'
import { compare } from './register.js'

export interface Candidate {
  readonly id: ObjectId
  readonly born: boolean
  /** Whether it must not be aliased: it stays on this device, or has this name only because a cycle was broken. */
  readonly apart: boolean
  readonly local: boolean
  /** Whether it is a forgotten file that only a Team Server still has. */
  readonly leftover?: boolean
}

/**
 * The sets of candidates that are one object, greatest id first: of each kind, all that were created at this
 * path, with one that was moved there. Objects that were both known elsewhere are never the same.
 */
export function aliasGroups(candidates: readonly Candidate[]): ObjectId[][] {
  const sorted = candidates.filter(({ apart }) => !apart).sort((a, b) => compare(b.id, a.id))
  return (['file', 'folder', 'symlink'] as const)
    .map((kind) => {
      const ofKind = sorted.filter(({ id }) => kindOf(id) === kind)
      const moved = ofKind.find(({ born }) => !born)
      return ofKind.filter((candidate) => candidate.born || candidate === moved).map(({ id }) => id)
    })
    .filter((group) => group.length > 1)
}

const PRECEDENCE: Record<Kind, number> = { anchor: 0, folder: 1, file: 2, symlink: 3 }

/** The first keeps the name. A folder comes before a file, because more paths depend on it. */
export function rankCandidates(candidates: readonly Candidate[]): ObjectId[] {
  return candidates
    .toSorted(
      (a, b) =>
        Number(b.local) - Number(a.local) ||
        Number(!!a.leftover) - Number(!!b.leftover) ||
        PRECEDENCE[kindOf(a.id)] - PRECEDENCE[kindOf(b.id)] ||
        compare(b.id, a.id),
    )
    .map(({ id }) => id)
}

const DIGITS = 8
const MAX_EXTENSION_BYTES = 24
const SUFFIX = /-[0-9a-f]{8}-([0-9a-f]{8})(?:\.[^.]*)?$/

/** With its dot, or nothing. */
export function extensionOf(name: string): string {
  const dot = name.lastIndexOf('.')
  return dot > 0 && name.length - dot <= MAX_EXTENSION_BYTES ? name.slice(dot) : ''
}

/** Puts `suffix` before the name's extension, and shortens the rest if the result would be too long. */
export function withSuffix(name: Name, suffix: string): Name {
  const split = name.length - extensionOf(name).length
  const tail = suffix + name.slice(split)
  return (cutName(name.slice(0, split), MAX_NAME_BYTES - tail.length) + tail) as Name
}

/** Bitbox's `name-<hash>-<id>.ext`. */
export function bitboxName(name: Name, hash: string, id: ObjectId): Name {
  return withSuffix(name, `-${hash.slice(0, DIGITS)}-${id.slice(0, DIGITS)}`)
}

/** The start of the object id in a name that `bitboxName` may have made. */
export function idPrefixIn(name: Name): string | undefined {
  return SUFFIX.exec(name)?.[1]
}
