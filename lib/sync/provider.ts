import { bodyKey } from '../model/branches.js'
import { sameContent } from '../model/content.js'
import { kindOf, type Hash } from '../model/ids.js'
import type { Replica } from '../replica/replica.js'
import { keyOf, type Row } from '../replica/rows.js'
import type { Store } from '../replica/stores.js'
import { packChunks } from './compression.js'
import { firstAbsent } from './download.js'
import type { Limiter } from './limiter.js'
import { MAX_REPLY_BYTES, type Holding } from './messages.js'
import type { Peers } from './peers.js'

const REASSURE_MS = 5000

/** Answers peers' questions about content. A chunk is given only within a store that it belongs to. */
export class Provider {
  /** Subtrees that are being dropped. No peer may count on this device for them. */
  private readonly leaving: string[] = []
  private reassured = 0

  constructor(
    private readonly replica: Replica,
    peers: Peers,
    limiter: Limiter,
  ) {
    peers.onQuery('want', async (peer, query) => {
      const store = peers.requireStore(peer, query.store)
      let bytes = 0
      const chunks = query.hashes.map((hash) => {
        const data =
          bytes < MAX_REPLY_BYTES && this.has(store, hash) ? replica.contents.chunks.read(hash) : undefined
        bytes += data?.length ?? 0
        return data
      })
      const reply = packChunks(chunks)
      const turn = limiter.take(reply.deflated?.length ?? bytes, () => this.reassure(peers))
      if (turn) await turn
      peers.requireStore(peer, query.store)
      return reply
    })
    peers.onQuery('has', (peer, query) => {
      const store = peers.requireStore(peer, query.store)
      return { answers: query.hashes.map((hash) => this.has(store, hash)) }
    })
    peers.onQuery('keeps', async (peer, query) => {
      const store = peers.requireStore(peer, query.store)
      const answers: boolean[] = []
      for (const holding of query.holdings) answers.push(await this.keeps(store, holding))
      await replica.database.durable()
      return { answers }
    })
  }

  /**
   * Withholds this device's word for a subtree while `drop` asks for others'. Of two devices that drop the same
   * content at once, at least one is therefore told no.
   */
  async whileLeaving<Result>(top: Row, drop: () => Promise<Result>): Promise<Result> {
    const key = keyOf(top)
    this.leaving.push(key)
    try {
      return await drop()
    } finally {
      this.leaving.splice(this.leaving.indexOf(key), 1)
    }
  }

  /** A peer whose reply is held back by the limit must not take the silence for a stall. */
  private reassure(peers: Peers): void {
    const now = this.replica.env.clock.elapsed()
    if (now - this.reassured < REASSURE_MS) return
    this.reassured = now
    for (const peer of peers.connected()) peer.notify({ type: 'patience' })
  }

  private has(store: Store, hash: Hash): boolean {
    return this.replica.contents.chunks.storesOf(hash)?.includes(store.number) ?? false
  }

  private async keeps(store: Store, { object, content }: Holding): Promise<boolean> {
    const { objects, holdings, history } = this.replica
    const willKeep = (): boolean => {
      const row = objects.get({ store: store.number, id: object })
      if (!row || holdings.presenceOf(row) !== 'pinned' || holdings.share?.wants(row) === false) return false
      // Servers hand each other old versions too.
      const old = (): boolean => history.bodies(row).some(({ value }) => sameContent(value.content, content))
      if (!row.held?.includes(bodyKey({ content })) && !(holdings.share && old())) return false
      const gone = (above: Row): boolean =>
        this.leaving.includes(keyOf(above)) || (kindOf(above.id) === 'anchor' && !above.slot)
      return ![...objects.lineage(row)].some(gone)
    }
    return (
      willKeep() && !(await firstAbsent(this.replica, content, (hash) => this.has(store, hash))) && willKeep()
    )
  }
}
