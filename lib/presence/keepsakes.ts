import { bodyKey } from '../model/branches.js'
import type { Content } from '../model/content.js'
import type { ObjectId, StoreId } from '../model/ids.js'
import { destinationOf, winningPlace } from '../model/places.js'
import { lackingBranches } from '../replica/holdings.js'
import type { Replica } from '../replica/replica.js'
import { amended, type Row } from '../replica/rows.js'
import type { Store } from '../replica/stores.js'
import { Watchlist } from '../replica/watchlist.js'
import { scan } from '../storage/database.js'
import type { Exchange } from '../sync/exchange.js'
import { copiesOf } from './copies.js'

interface Keepsake {
  readonly store: StoreId
  readonly id: ObjectId
  readonly contents: readonly Content[]
  readonly since: number
}

const KEEP_MS = 30 * 86_400_000
const DELAY_MS = 100

/**
 * Content that may be the last copy, while its object is away: on its way to another store, or in a store that
 * is being fetched anew. When the object shows again, this device counts as having a copy, as it did before.
 */
export class Keepsakes {
  private readonly list: Watchlist<Keepsake>

  constructor(
    private readonly replica: Replica,
    private readonly exchange: Exchange,
  ) {
    this.list = new Watchlist(replica, {
      table: 'keepsakes',
      purpose: 'offer moved content to peers',
      settle: (keepsake) => this.settle(keepsake),
    })
    replica.objects.rowChanged.on((before, after) => before?.slot && !after?.slot && this.left(before, after))
    for (const signal of [exchange.advanced, replica.stores.changed])
      signal.on(() => this.list.review(DELAY_MS))
  }

  *roots(): Generator<Content> {
    for (const [, { contents }] of scan(this.list.entries)) yield* contents
  }

  private left(before: Row, after: Row | undefined): void {
    const { stores, contents: chunks, env } = this.replica
    const from = stores.get(before.store)
    if (!from || before.local) return
    const store = after ? this.destination(after, from) : from.clearing === 'refetch' && from.id
    const contents = store ? copiesOf(before).map(({ content }) => content) : []
    if (!store || contents.length === 0) return
    for (const content of contents) chunks.protect(content)
    this.list.entries.put(store + before.id, { store, id: before.id, contents, since: env.clock.now() })
  }

  /** A device that keeps everything finds the chunks by itself, and one that makes the move takes them along. */
  private destination(row: Row, from: Store): StoreId | undefined {
    const { holdings, identity } = this.replica
    const place = winningPlace(row.state)
    if (!place?.value.journey || place.device === identity.device || holdings.keepsAll) return undefined
    return destinationOf(place.value, from.id)
  }

  /** Returns whether it is needed no more. */
  private settle({ store: storeId, id, contents, since }: Keepsake): boolean {
    const { stores, objects, grants, env } = this.replica
    const store = stores.byId(storeId)
    if (store && (store.clearing || store.refetching || this.exchange.isPulling(store.number))) return false
    const row = store && objects.get({ store: store.number, id })
    if (!row?.slot) return env.clock.now() - since > KEEP_MS
    const lacking = lackingBranches(row).map(({ key }) => key)
    const current = contents.filter((content) => lacking.includes(bodyKey({ content })))
    const keys = current.map((content) => bodyKey({ content }))
    if (keys.length > 0) objects.put(amended(row, { partial: [...(row.partial ?? []), ...keys] }))
    for (const content of current) grants.add(row, content)
    return true
  }
}
