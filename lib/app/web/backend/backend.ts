/** The control API, completed with what the page needs in order to draw its answers and act on them. */
import type { Api } from '../../../engine/api.js'
import { ONLY_ATTRIBUTES } from '../../../features/history/commit-graph.js'
import type { Conflict } from '../../../features/history/conflicts.js'
import { objectsAt } from '../../../features/history/past.js'
import type { HistoryEntry } from '../../../features/history/versions.js'
import { ROOT_STORE } from '../../../log/stores.js'
import type { Content } from '../../../model/content.js'
import { pathText, type Path } from '../../../model/ids.js'
import { compare } from '../../../model/register.js'
import { versionLabel } from '../../../model/version-vector.js'
import type { Sync } from '../../../sync/sync.js'
import type { Replica, Uses } from '../../../tree/replica.js'
import { lackingBranches } from '../../../tree/rows.js'
import type { Activity, Downloads, Located, Share, WebApi } from '../shared/protocol.js'
import { FolderListings, TrashListing, type SyncStatusOf } from './listings.js'

/** All that the web server can reach of the device. */
export interface Backend {
  readonly api: WebApi & Pick<Api, 'read'>
  /** A number that grows whenever something that the page shows may have changed. */
  revision(): number
  close(): void
}

export function openBackend(
  api: Api,
  replica: Replica,
  { peers, reports }: Pick<Sync, 'peers' | 'reports'>,
  syncStatusOf: SyncStatusOf,
): Backend {
  const folders = new FolderListings(replica, syncStatusOf)
  const trash = new TrashListing(replica)
  let changes = 0
  const signals = [
    replica.feed,
    replica.outbox.committed,
    replica.stores.changed,
    replica.identity.certificatesChanged,
    peers.identified,
    peers.left,
    reports.arrived,
  ]
  const stops = [folders.stop, trash.stop, ...signals.map((signal) => signal.on(() => void changes++))]
  return {
    api: {
      ...api,
      list: ({ path, ...query }) => folders.list(path, query),
      listTrash: (query) => trash.list(query),
      listConflicts: () => conflicts(api, replica),
      listShares: () =>
        sharedFolders(replica).map((it) => ({ ...it, members: api.members({ path: it.path }) })),
      versionTree: ({ path }) => versionTree(api, replica, path),
      downloads: () => downloads(replica),
      activity: () => activity(api, replica),
    },
    // Arriving content sends no signal, but it moves the page's progress bars.
    revision: () => changes + peers.traffic.contentBytesReceived,
    close: () => stops.forEach((stop) => stop()),
  }
}

type Parts = Uses<'objects' | 'stores' | 'history' | 'localContent' | 'entries'>

const RECENT_COMMITS = 8
const SHOWN_FILES = 5
const CHUNKS_PER_STEP = 512

/** The control API's conflicts, with each path as bytes so that the page can pass it back. */
function conflicts(api: Api, replica: Parts): Located<Conflict>[] {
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

function activity(api: Api, replica: Parts): Activity[] {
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
async function versionTree(api: Api, replica: Parts, path: Path): Promise<HistoryEntry[]> {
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
async function downloads(replica: Parts): Promise<Downloads> {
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
