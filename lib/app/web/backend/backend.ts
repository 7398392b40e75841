import type { Api } from '../../../engine/api.js'
import type { Sync } from '../../../sync/sync.js'
import type { Replica } from '../../../tree/replica.js'
import type { WebApi } from '../shared/protocol.js'
import { FolderListings, type SyncStatusOf } from './folders.js'
import { activity, conflicts, downloads, shares, versionTree } from './queries.js'
import { TrashListing } from './trash.js'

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
      listShares: () => shares(api, replica),
      versionTree: ({ path }) => versionTree(api, replica, path),
      downloads: () => downloads(replica),
      activity: () => activity(api, replica),
    },
    // Arriving content sends no signal, but it moves the page's progress bars.
    revision: () => changes + peers.traffic.contentBytesReceived,
    close: () => stops.forEach((stop) => stop()),
  }
}
