import { LRUCache } from 'lru-cache'
import { disposable } from '../../base/disposal.js'
import { totalLength } from '../../base/lengths.js'
import { keyOf } from '../../log/keys.js'
import type { Store } from '../../log/stores.js'
import { enrolmentsOf } from '../../members/access.js'
import { sameContent, type Content } from '../../model/content.js'
import { kindOf, type Hash } from '../../model/ids.js'
import type { BodyVersion } from '../../tree/kept.js'
import type { Uses } from '../../tree/replica.js'
import type { Row } from '../../tree/rows.js'
import { MAX_REPLY_BYTES, type Chunks, type FileContent } from '../messages.js'
import type { Peer } from '../peer.js'
import type { Peers } from '../peers.js'
import { packChunks } from './compression.js'
import { firstAbsent } from './download.js'
import type { Limiter } from './limiter.js'

const KEEP_ALIVE_MS = 5000
const VERIFIED_MS = 3600_000
const SLICE_BYTES = 1024 * 1024
/** After serving this much, the rest of the daemon gets a turn. */
const TURN_BYTES = 512 * 1024

/** Answers peers' questions about content. A chunk is given only within a store that it belongs to. */
export class Provider {
  /** The keys of the subtrees that this device is dropping. It gives no receipt for a file in them. */
  private readonly leaving: string[] = []
  /** When each content was last read back whole. */
  private readonly verified = new LRUCache<Hash, number>({ max: 4096 })
  private bytesVerified = 0
  private bytesServed = 0
  private resting: Promise<void> | undefined
  private lastKeepAlive = 0

  constructor(
    private readonly replica: Uses<'identity' | 'objects' | 'history' | 'placement' | 'localContent'>,
    private readonly peers: Peers,
    limiter: Limiter,
  ) {
    peers.onQuery('want', async (peer, query) => {
      while (this.bytesServed >= TURN_BYTES) await this.rest()
      const chunks = this.read(peers.requireStore(peer, query.store), query.hashes)
      const bytes = totalLength(chunks)
      this.bytesServed += bytes
      const packing = packChunks(chunks, replica.env.deflate)
      const reply = packing instanceof Promise ? await packing : packing
      const turn = limiter.take(reply.deflated?.length ?? bytes, () => this.keepAlive())
      if (turn) await turn
      peers.requireStore(peer, query.store)
      return reply
    })
    peers.onQuery('has', (peer, query) => {
      const store = peers.requireStore(peer, query.store)
      return { answers: query.hashes.map((hash) => replica.contents.chunks.isIn(hash, store.number)) }
    })
    peers.onQuery('keeps', async (peer, query) => {
      const store = peers.requireStore(peer, query.store)
      const answers: boolean[] = []
      for (const file of query.files) {
        const sound = this.mayRelyOnThis(store, peer) && (await this.hasSound(store, file))
        answers.push(sound && this.promise(store, file, peer))
      }
      await replica.database.durable()
      return { answers }
    })
  }

  /**
   * Runs `drop`, which asks peers for receipts for a subtree, and gives no receipt for that subtree meanwhile. So if
   * two devices drop the same content at once, at least one is refused.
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

  private rest(): Promise<void> {
    return (this.resting ??= this.replica.env.clock.pause().then(() => {
      this.resting = undefined
      this.bytesServed = 0
    }))
  }

  /** Reads chunks into one buffer, which is disposed of once the reply is encoded. */
  private read(store: Store, hashes: readonly Hash[]): Chunks {
    const { chunks } = this.replica.contents
    let bytes = 0
    const places = hashes.map((hash) => {
      const size =
        bytes < MAX_REPLY_BYTES && chunks.isIn(hash, store.number) ? chunks.sizeOf(hash) : undefined
      return size === undefined ? undefined : { hash, start: bytes, end: (bytes += size) }
    })
    const room = disposable(Buffer.allocUnsafe(bytes))
    return places.map((place) => {
      if (!place) return undefined
      const data = room.subarray(place.start, place.end)
      return chunks.readInto(place.hash, data) ? data : undefined
    })
  }

  /** Tells peers that this device is still working, since they drop one that owes a reply and stays silent. */
  private keepAlive(): void {
    const now = this.replica.env.clock.elapsed()
    if (now - this.lastKeepAlive < KEEP_ALIVE_MS) return
    this.lastKeepAlive = now
    for (const peer of this.peers.connected()) peer.notify({ type: 'keepAlive' })
  }

  /**
   * Whether this device may give the peer a receipt. A Team Server drops a store when the users who enrolled it leave,
   * so it gives receipts only to them and to its own farm.
   */
  private mayRelyOnThis({ access }: Store, { certificate }: Peer): boolean {
    const { isServer, user: own } = this.replica.identity
    if (!isServer || certificate?.user.id === own.id) return true
    return enrolmentsOf(access).some(({ user, server }) => server === own.id && user === certificate?.user.id)
  }

  /** The version with this content, if this device means to go on keeping its file. */
  private pinnedVersion(store: Store, { object, content, past }: FileContent): BodyVersion | undefined {
    const { objects, localContent, history } = this.replica
    const row = objects.get({ store: store.number, id: object })
    if (!row || localContent.presenceOf(row) !== 'pinned' || !this.replica.placement.isAssignedHere(row))
      return undefined
    const gone = (above: Row): boolean =>
      this.leaving.includes(keyOf(above)) || (kindOf(above.id) === 'anchor' && !above.slot)
    if (row.local || [...objects.lineage(row)].some(gone)) return undefined
    const current = (row.slot && row.state.body?.heads) ?? []
    return [...current, ...(past ? history.bodies(row) : [])].find(({ value }) =>
      sameContent(value.content, content),
    )
  }

  private async hasSound(store: Store, file: FileContent): Promise<boolean> {
    if (!this.pinnedVersion(store, file)) return false
    const { chunks } = this.replica.contents
    const absent = await firstAbsent(this.replica, file.content, (hash) => chunks.isIn(hash, store.number))
    return !absent && this.isSound(file.content)
  }

  /** Records that the content must be kept. Returns false if this device began to drop the file while the content was being read. */
  private promise(store: Store, file: FileContent, { certificate }: Peer): boolean {
    const { database, localContent, identity } = this.replica
    const version = this.pinnedVersion(store, file)
    if (!version) return false
    const owed = !identity.isServer && certificate?.user.id !== identity.user.id
    database.transact(() =>
      localContent.kept.add({ store: store.number, id: file.object }, version, { owed }),
    )
    return true
  }

  /** Reads the content back, since it may have been damaged unnoticed and the asker is about to drop its copy. */
  private async isSound(content: Content): Promise<boolean> {
    const { contents, env } = this.replica
    if (env.clock.elapsed() - (this.verified.get(content.hash) ?? -Infinity) < VERIFIED_MS) return true
    for (const { hash, size } of contents.walk(content)) {
      if (!contents.chunks.read(hash)) return false
      if ((this.bytesVerified += size) < SLICE_BYTES) continue
      this.bytesVerified = 0
      this.keepAlive()
      await env.clock.pause()
    }
    this.verified.set(content.hash, env.clock.elapsed())
    return true
  }
}
