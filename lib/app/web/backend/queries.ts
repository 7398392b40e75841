/** Answers of the control API, completed with what the page needs in order to draw them and act on them. */
import type { Api } from '../../../engine/api.js'
import { ONLY_ATTRIBUTES } from '../../../features/history/commit-graph.js'
import type { Conflict } from '../../../features/history/conflicts.js'
import { objectsAt } from '../../../features/history/past.js'
import type { HistoryEntry } from '../../../features/history/versions.js'
import { ROOT_STORE } from '../../../log/stores.js'
import type { Content } from '../../../model/content.js'
import type { Path } from '../../../model/ids.js'
import { compare } from '../../../model/register.js'
import { versionLabel } from '../../../model/version-vector.js'
import { pathText } from '../../../model/wording.js'
import type { Uses } from '../../../tree/replica.js'
import { lackingBranches } from '../../../tree/rows.js'
import type { Activity, Downloads, Located, Share } from '../shared/protocol.js'

type Parts = Uses<'objects' | 'stores' | 'history' | 'localContent' | 'entries'>

const RECENT_COMMITS = 8
const SHOWN_FILES = 5
const CHUNKS_PER_STEP = 512

/** The control API's conflicts, with each path as bytes so that the page can pass it back. */
export function conflicts(api: Api, replica: Parts): Located<Conflict>[] {
  // Two names that are not UTF-8 can turn into the same text, so the key includes a version's label.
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

export function shares(api: Api, replica: Parts): Share[] {
  return sharedFolders(replica).map((share) => ({ ...share, members: api.members({ path: share.path }) }))
}

export function activity(api: Api, replica: Parts): Activity[] {
  return [[], ...sharedFolders(replica).map(({ path }) => path)]
    .flatMap((share) =>
      api.log({ path: share, limit: 2 * RECENT_COMMITS }).map((entry) => ({ ...entry, share })),
    )
    .filter(({ summary }) => summary !== ONLY_ATTRIBUTES)
    .sort((a, b) => compare(b.time, a.time))
    .slice(0, RECENT_COMMITS)
}

/**
 * A file's history as a connected graph. Resolving a conflict writes the kept version again, and `history` lists only
 * one of the two. A version whose parent is the hidden one is attached to that parent's own parents.
 */
export async function versionTree(api: Api, replica: Parts, path: Path): Promise<HistoryEntry[]> {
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

function sharedFolders({ stores, objects, entries }: Parts): Omit<Share, 'members'>[] {
  return stores
    .all()
    .flatMap(({ number }) => {
      const root = objects.rootFolder(number)
      const path = number !== ROOT_STORE && objects.outer(root).slot && entries.pathOf(root)
      return path ? { path, role: stores.ownRole(number) ?? 'none' } : []
    })
    .sort((a, b) => compare(a.path.join('/'), b.path.join('/')))
}

/** The front of the Collector's queues, with how much of each file has arrived. */
export async function downloads(replica: Parts): Promise<Downloads> {
  const { stores, localContent, objects, entries } = replica
  const numbers = stores.all().map(({ number }) => number)
  const total = numbers.reduce((sum, store) => sum + localContent.queue.length(store), 0)
  const rows = numbers.flatMap((store) =>
    localContent.queue.after(store, 0, SHOWN_FILES).flatMap(({ id }) => objects.get({ store, id }) ?? []),
  )
  const files: Downloads['files'] = []
  for (const row of rows.slice(0, SHOWN_FILES)) {
    const path = entries.pathOf(row)
    const content = lackingBranches(row)[0]?.version.value.content
    if (!path || !content) continue
    // If the file's index chunk is malformed, the Collector reports that. The page just shows no progress.
    files.push({ path, size: content.size, receivedBytes: await bytesHere(replica, content).catch(() => 0) })
  }
  return { total, files }
}

async function bytesHere({ contents, env }: Parts, content: Content): Promise<number> {
  let [steps, bytes] = [0, 0]
  for (const { hash, size, index } of contents.walk(content)) {
    if (!index && contents.chunks.storesOf(hash)) bytes += size
    if (++steps % CHUNKS_PER_STEP === 0) await env.clock.pause()
  }
  return bytes
}
