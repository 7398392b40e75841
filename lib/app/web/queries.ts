/** Answers of the control API, completed with what the page needs in order to draw them and act on them. */
import type { Device } from '../../engine/device.js'
import type { Conflict } from '../../features/history/conflicts.js'
import { ONLY_ATTRIBUTES } from '../../features/history/commit-graph.js'
import { objectsAt } from '../../features/history/past.js'
import type { HistoryEntry } from '../../features/history/versions.js'
import { ROOT_STORE } from '../../log/stores.js'
import type { Path } from '../../model/ids.js'
import { compare } from '../../model/register.js'
import { versionLabel } from '../../model/version-vector.js'
import { pathText } from '../../model/wording.js'
import type { Replica } from '../../tree/replica.js'
import type { Activity, Located, Share } from './shared/protocol.js'

const RECENT_COMMITS = 8

export function conflicts({ api, replica }: Device): Located<Conflict>[] {
  // Two names that are not UTF-8 can read the same as text. Their versions tell them apart.
  const paths = new Map<string, Path>()
  for (const row of replica.objects.conflicted()) {
    const path = replica.entries.pathOf(row)
    if (!path) continue
    for (const { dot } of row.state.body?.heads ?? [])
      paths.set(`${versionLabel(dot)} ${pathText(path)}`, path)
  }
  return api.conflicts().flatMap((conflict) => {
    const path = paths.get(`${conflict.branches[0]?.version} ${conflict.path}`)
    return path ? { ...conflict, path } : []
  })
}

export function shares({ api, replica }: Device): Share[] {
  return anchored(replica).map((share) => ({ ...share, members: api.members({ path: share.path }) }))
}

export function activity({ api, replica }: Device): Activity[] {
  return [[], ...anchored(replica).map(({ path }) => path)]
    .flatMap((share) =>
      api.log({ path: share, limit: 2 * RECENT_COMMITS }).map((entry) => ({ ...entry, share })),
    )
    .filter(({ summary }) => summary !== ONLY_ATTRIBUTES)
    .sort((a, b) => compare(b.time, a.time))
    .slice(0, RECENT_COMMITS)
}

/** `history` leaves out a version that a resolution wrote again. Its parents stand in for it here. */
export async function versionTree({ api, replica }: Device, path: Path): Promise<HistoryEntry[]> {
  const listed = await api.history({ path })
  const labels = new Set(listed.map(({ version }) => version))
  const bodies = objectsAt(replica, path)
    .flatMap((row) => replica.history.acrossStores(row))
    .map(({ version }) => version)
  const parentsOf = new Map(bodies.map(({ dot, follows }) => [versionLabel(dot), follows.map(versionLabel)]))
  return listed.map((entry) => {
    const reached = new Set(entry.parents)
    for (const label of reached) {
      if (!labels.has(label)) for (const parent of parentsOf.get(label) ?? []) reached.add(parent)
    }
    return { ...entry, parents: [...reached].filter((label) => labels.has(label)) }
  })
}

function anchored({ stores, objects, entries }: Replica): Omit<Share, 'members'>[] {
  return stores
    .all()
    .flatMap(({ number }) => {
      const root = objects.rootFolder(number)
      const path = number !== ROOT_STORE && objects.outer(root).slot && entries.pathOf(root)
      return path ? { path, role: stores.ownRole(number) ?? 'none' } : []
    })
    .sort((a, b) => compare(a.path.join('/'), b.path.join('/')))
}
