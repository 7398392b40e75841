/** The last-copy rule: content leaves this device only on a peer's fresh word that it keeps it. */
import { branchesOf } from '../model/branches.js'
import { isCopy } from '../replica/holdings.js'
import type { Replica } from '../replica/replica.js'
import type { Row } from '../replica/rows.js'
import type { Store } from '../replica/stores.js'
import { MAX_ASKED, type Holding } from '../sync/messages.js'
import type { Peer } from '../sync/peer.js'
import type { Peers } from '../sync/peers.js'

export interface Copy extends Holding {
  readonly row: Row
}

/** The content of each of a file's branches, here or not. */
export function currentOf(row: Row): Copy[] {
  return branchesOf(row.state)
    .map(({ version }) => ({ row, object: row.id, content: version.value.content }))
    .filter(({ content }) => content.size > 0)
}

/** Those of which this device may have the only copy. */
export function copiesOf(row: Row): Copy[] {
  return currentOf(row).filter(({ content }) => isCopy(row, { content, mtime: 0n }))
}

interface Terms {
  /** Whether a peer's word would count. If not, it is not asked. */
  readonly counts?: (copy: Copy, peer: Peer, store: Store) => boolean
  /** Given the peers that have said yes so far. By default one will do. */
  readonly enough?: (copy: Copy, keepers: Peer[]) => boolean
}

/** Asks connected peers. */
export async function keptElsewhere(
  { stores }: Replica,
  peers: Peers,
  copies: readonly Copy[],
  { counts = () => true, enough = (_, keepers) => keepers.length > 0 }: Terms,
): Promise<Set<Copy>> {
  const keepers = new Map(copies.map((copy): [Copy, Peer[]] => [copy, []]))
  const isKept = (copy: Copy): boolean => enough(copy, keepers.get(copy) ?? [])
  for (const store of stores.all()) {
    for (const peer of peers.in(store)) {
      const open = copies.filter(
        (copy) =>
          copy.row.store === store.number && !copy.row.local && !isKept(copy) && counts(copy, peer, store),
      )
      while (open.length > 0) {
        const holdings = open.splice(0, MAX_ASKED)
        const reply = await peer.request('keeps', { store: store.id, holdings }).catch(() => undefined)
        for (const [index, copy] of holdings.entries())
          if (reply?.answers[index]) keepers.get(copy)?.push(peer)
      }
    }
  }
  return new Set(copies.filter(isKept))
}
