/** How versions are shown to users, and named by them. */
import { UserError } from '../../base/errors.js'
import { isoTime } from '../../model/ids.js'
import type { Body } from '../../model/object.js'
import type { Version } from '../../model/register.js'
import { versionLabel } from '../../model/version-vector.js'
import type { Uses } from '../../tree/replica.js'

type Parts = Uses<'identity'>

export interface VersionInfo {
  version: string
  device: string
  user: string
  time: string
  size: number
  /** The versions that it replaced, as far as they are still kept. */
  parents: string[]
}

const SHORTEST_LABEL = 4

export function authorship(
  { identity }: Parts,
  { device, time }: Version<unknown>,
): Pick<VersionInfo, 'device' | 'user' | 'time'> {
  return {
    device: identity.nameOf(device),
    user: identity.certificateOf(device)?.user.name ?? 'unknown',
    time: isoTime(time),
  }
}

export function versionInfo(replica: Parts, version: Version<Body>): VersionInfo {
  const { dot, follows, value } = version
  return {
    version: versionLabel(dot),
    ...authorship(replica, version),
    size: value.target?.length ?? value.content.size,
    parents: follows.map(versionLabel),
  }
}

/** Users may give only the start of a label. */
export function hasLabel({ dot }: Version<Body>, label: string): boolean {
  const start = label.trim().toLowerCase()
  return start.length >= SHORTEST_LABEL && versionLabel(dot).startsWith(start)
}

export function pickVersion(versions: readonly Version<Body>[], label: string, what: string): Version<Body> {
  const matches = versions.filter((version) => hasLabel(version, label))
  if (matches.length > 1) throw new UserError(`"${label}" fits several versions. Give more of it.`)
  if (!matches[0]) throw new UserError(`"${label}" is not ${what}`)
  return matches[0]
}
