import { ProtocolError } from '../base/errors.js'
import type { Database } from '../db/database.js'
import { decodePage } from '../log/snapshot.js'
import type { Store } from '../log/stores.js'
import { kindOf, sha256, type Hash } from '../model/ids.js'
import { PeerUnavailable, type Peer } from '../sync/peer.js'
import type { SnapshotStore } from './snapshot-store.js'

const PAGES_AT_ONCE = 16

/** Fetches and stores those of the pages that are not here yet. Call it within `SnapshotStore.holding`. */
export async function fetchPages(
  database: Database,
  snapshotStore: SnapshotStore,
  peer: Peer,
  store: Store,
  hashes: readonly Hash[],
): Promise<void> {
  const fetch = async (hash: Hash): Promise<void> => {
    const { page } = await peer.request('page', { store: store.id, hash })
    if (!page) throw new PeerUnavailable('the device lacks a page of the snapshot')
    if (sha256(page) !== hash) throw new ProtocolError('a page does not match its hash')
    const anchors = decodePage(page).some(({ object }) => kindOf(object) === 'anchor')
    if (anchors && store.access.founding) throw new ProtocolError('a shared folder holds another')
    database.transact(() => snapshotStore.putPage(store, hash, page))
  }
  const absent = hashes.filter((hash) => !snapshotStore.page(store, hash))
  while (absent.length > 0) {
    await Promise.all(absent.splice(0, PAGES_AT_ONCE).map(fetch))
    await database.backpressure()
  }
}
