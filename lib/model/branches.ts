/** What a file holds, given its concurrent versions. */
import { sha256, type DeviceId } from './ids.js'
import { MAX_UNITED_BYTES, MAX_UNITED_COUNT } from './limits.js'
import type { Body, ExtendedAttributes, ObjectState } from './object.js'
import { authorOf, compare, dotsOf, greatest, type Version } from './register.js'
import type { Dot } from './version-vector.js'

/** Concurrent versions with equal bytes are one branch. */
export interface Branch {
  /** Equal for equal bytes. */
  readonly key: string
  readonly versions: readonly Version<Body>[]
  /** The last of `versions`, whose author and time are shown for the branch. */
  readonly version: Version<Body>
}

/** A branch as a reader has it: the bytes, and the versions that a write on top of them replaces. */
export interface SeenBody {
  readonly dots: readonly Dot[]
  readonly body: Body
}

let lastKeyed: { readonly content?: Body['content']; readonly key: string } = { key: '' }

export function bodyKey({ content, target }: Pick<Body, 'content' | 'target'>): string {
  if (target !== undefined) return sha256(target)
  // One change asks many times, and the same string is quicker to compare.
  if (lastKeyed.content !== content)
    lastKeyed = { content, key: `${content.hash}.${content.size}.${content.depth}` }
  return lastKeyed.key
}

/** Ordered by their bytes, so the order is the same on every device and survives the end of another branch. */
export function branchesOf(state: ObjectState): Branch[] {
  const versions = state.body?.heads ?? []
  const version = versions[0]
  if (version && versions.length === 1) return [{ key: bodyKey(version.value), versions, version }]
  const branches = new Map<string, Branch & { versions: Version<Body>[] }>()
  for (const version of versions) {
    const key = bodyKey(version.value)
    const group = branches.get(key)?.versions ?? []
    group.push(version)
    branches.set(key, { key, versions: group, version })
  }
  return [...branches.values()].sort((a, b) => compare(a.key, b.key))
}

export function seenBodyOf(branch: Branch): SeenBody {
  return { dots: dotsOf(branch.versions), body: branch.version.value }
}

/** The branch at the plain name: a device's own if it wrote one (of several, the one it shows), else the first. */
export function plainBranch(
  branches: Branch[],
  device: DeviceId,
  shown: SeenBody | undefined,
): Branch | undefined {
  if (branches.length < 2) return branches[0]
  const own = branches.filter(({ versions }) => versions.some((version) => authorOf(version) === device))
  return own.find(({ key }) => shown && key === bodyKey(shown.body)) ?? own[0] ?? branches[0]
}

/** Of concurrent modes, the last by dot. */
export function modeOf(state: ObjectState): number | undefined {
  return state.mode?.heads.at(-1)?.value
}

/** Concurrent sets of attributes are united, as far as one record can hold them. */
export function extendedOf(state: ObjectState): ExtendedAttributes {
  const all = (state.extended?.heads ?? []).flatMap(({ value }) => value)
  const united = [...new Map(all.map((attribute) => [attribute.name, attribute])).values()]
  let bytes = 0
  return united.slice(0, MAX_UNITED_COUNT).filter(({ value }) => (bytes += value.length) <= MAX_UNITED_BYTES)
}

/** The mtime of a folder, or of a file as `seen` has it. */
export function mtimeOf(state: ObjectState, seen?: SeenBody): bigint {
  if (!state.touch) return seen?.body.mtime ?? 0n
  const touches = state.touch.heads
    .filter(({ value: { of } }) => !seen || (of !== undefined && seen.dots.includes(of)))
    .map(({ value }) => value.mtime)
  return greatest(touches, compare) ?? seen?.body.mtime ?? 0n
}
