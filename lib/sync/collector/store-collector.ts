import { messageOf, ProtocolError } from '../../base/errors.js'
import type { Timers } from '../../base/jobs.js'
import type { Fetch } from '../../content/content-store.js'
import type { Ref } from '../../log/keys.js'
import type { Branch } from '../../model/branches.js'
import type { DeviceId, Hash, ObjectId, StoreNumber } from '../../model/ids.js'
import type { Queued } from '../../tree/file-sequences.js'
import type { Uses } from '../../tree/replica.js'
import { queuedBranches } from '../../tree/rows.js'
import type { Exchange } from '../exchange.js'
import { MAX_ASKED } from '../messages.js'
import type { Peer } from '../peer.js'
import type { Peers } from '../peers.js'
import { download, firstAbsent, usableFor } from '../transfer/download.js'
import { NoSource, Sources, type Transfers } from '../transfer/transfers.js'
import { CollectorSets, type CollectorSet } from './collector-sets.js'

/** The fetching of one object's content. */
interface Collection {
  readonly sources: Sources
  /** The sets that named the sources. If a source disconnects, its sets are tried again when it returns. */
  readonly sets: Set<CollectorSet>
}

const MAX_COLLECTIONS = 256
const STEP = 256
const ASK_OBJECTS = 1024
/** The sets get this long to arrive before peers are asked outright. */
const FALLBACK_MS = 100
const RETRY_MS = 3000
const LONGEST_RETRY_MS = 10 * 60_000

/** The Collector of one store: steps 3 and 4 of the outline in collector.ts. */
export class StoreCollector {
  readonly sets = new CollectorSets()
  problem: string | undefined

  private readonly collections = new Map<ObjectId, Collection>()
  /** The sequence number up to which queued objects have been checked against the chunks already on this device. */
  private examined = 0
  /** How far along the queue each peer has been asked. */
  private readonly asked = new WeakMap<Peer, number>()
  /** How often each peer has failed to serve a fetch. The wait before it is asked again grows with each failure. */
  private readonly failures = new WeakMap<Peer, number>()
  private asking = false
  /** Objects that peers said they have when asked outright. They wait here while too many are being collected. */
  private found: { id: ObjectId; device: DeviceId }[] = []
  private readonly timers: Timers
  private batch: { changes: (() => void)[]; done: Promise<void> } | undefined

  constructor(
    private readonly replica: Uses<'objects' | 'stores' | 'localContent'>,
    private readonly peers: Peers,
    private readonly transfers: Transfers,
    private readonly number: StoreNumber,
    private readonly exchange: Exchange,
  ) {
    this.timers = replica.jobs.timers()
  }

  /** Whether anything is being fetched, or a connected peer may yet turn out to have something. */
  get busy(): boolean {
    if (this.replica.localContent.queue.length(this.number) === 0) return false
    return (
      this.collections.size > 0 ||
      this.asking ||
      this.hasWork() ||
      this.timers.has('retry') ||
      !!this.nextToAsk()
    )
  }

  /** The devices known to have an object's content. */
  sourcesOf(id: ObjectId): DeviceId[] {
    return [
      ...(this.collections.get(id)?.sources.devices ?? []),
      ...this.sets.containing(id).map(({ device }) => device),
    ]
  }

  /** Asks a peer afresh, and restores its sets. */
  retry(peer: Peer): void {
    this.timers.cancel(peer)
    this.asked.delete(peer)
    this.sets.restore(peer.device)
    this.wake()
  }

  wake(): void {
    this.timers.once('turn', 0, () => this.turn())
  }

  private after(sequence: number, limit = 1): Queued[] {
    return this.replica.localContent.queue.after(this.number, sequence, limit)
  }

  private hasWork(): boolean {
    return !this.sets.isEmpty || this.found.length > 0 || this.after(this.examined).length > 0
  }

  /**
   * Starts a bounded number of collections: first for what peers have said they have, then for what the sets contain,
   * and then for newly queued objects, whose chunks may all be here already.
   */
  private turn(): void {
    if (this.timers.has('retry')) return
    const room = (): number => Math.min(STEP, MAX_COLLECTIONS - this.collections.size)
    for (const { id, device } of this.found.splice(0, room())) this.start(id).sources.devices.add(device)
    if (!this.sets.isEmpty && room() > 0) {
      const entries = this.after(this.sets.head, room())
      if (entries.length === 0) this.sets.advance(undefined)
      for (const { id, sequence } of entries) {
        for (const set of this.sets.containing(id)) {
          const collection = this.start(id)
          collection.sources.devices.add(set.device)
          collection.sets.add(set)
        }
        this.sets.advance(sequence)
      }
    }
    for (const { id, sequence } of room() > 0 ? this.after(this.examined, room()) : []) {
      this.examined = sequence
      this.start(id)
    }
    if (room() === 0) return
    if (this.hasWork()) this.wake()
    else if (!this.asking && this.nextToAsk()) this.timers.once('ask', FALLBACK_MS, () => void this.ask())
  }

  private start(id: ObjectId): Collection {
    let collection = this.collections.get(id)
    if (!collection) {
      collection = { sources: new Sources(), sets: new Set() }
      this.collections.set(id, collection)
      void this.run(id, collection)
    }
    return collection
  }

  private async run(id: ObjectId, collection: Collection): Promise<void> {
    try {
      await this.collect(id, collection)
    } catch (error) {
      this.collections.delete(id)
      this.fail(error, collection)
    }
    for (const device of collection.sources.lost) {
      this.sets.park(device, collection.sets)
      const peer = this.peers.get(device)
      if (!peer || this.timers.has(peer)) continue
      const failures = this.failures.get(peer) ?? 0
      this.failures.set(peer, failures + 1)
      this.timers.once(peer, Math.min(LONGEST_RETRY_MS, RETRY_MS * 4 ** failures), () => this.retry(peer))
    }
    this.wake()
  }

  /**
   * Looks at which branches are whole and fetches the others, until none is left or no source is. The collection ends
   * in the same tick as the last look, so that no source or version that is added meanwhile is missed.
   */
  private async collect(id: ObjectId, collection: Collection): Promise<void> {
    const { objects, localContent, database } = this.replica
    const ref = { store: this.number, id }
    const wanted = (): Branch[] => {
      const row = this.replica.jobs.stopped ? undefined : objects.get(ref)
      return row?.id === id ? queuedBranches(row) : []
    }
    const isWanted = (branch: Branch): boolean => wanted().some(({ key }) => key === branch.key)
    for (let first = true; ; first = false) {
      const branches = wanted()
      const needs = new Map<Branch, Hash>()
      for (const branch of branches) {
        const absent = await this.examine(ref, branch)
        if (absent && absent !== 'malformed') needs.set(branch, absent)
        else if (!absent && isWanted(branch)) {
          await this.transactSoon(() => isWanted(branch) && localContent.hold(ref, branch.key))
          this.problem = undefined
        }
      }
      const left = wanted()
      if (left.some(({ key }) => !branches.some((branch) => branch.key === key))) continue
      const ends = left.length === 0 || needs.size === 0 || collection.sources.devices.size === 0
      // `ask` cannot get past a queued file until the chunks that it needs are recorded. A file of one chunk that is
      // about to be fetched will soon leave the queue, so its needs are not worth a transaction.
      const brief = first && !ends && left.every(({ version }) => version.value.content.depth === 0)
      if (left.length > 0 && !brief)
        database.transact(() => localContent.setNeeds(objects.reload(ref), [...needs.values()]))
      if (ends) break
      await this.fetchBranches(ref, [...needs.keys()], collection, isWanted)
    }
    this.collections.delete(id)
  }

  /** Runs in one transaction the small changes that many collections make at the same moment. If one fails, all do. */
  private transactSoon(change: () => void): Promise<void> {
    const changes = this.batch?.changes ?? []
    changes.push(change)
    const run = (): void => {
      this.batch = undefined
      this.replica.database.transact(() => changes.forEach((each) => each()))
    }
    return (this.batch ??= { changes, done: Promise.resolve().then(run) }).done
  }

  /** The first chunk of a branch that is not here, or undefined if it is whole. */
  private async examine(ref: Ref, { key, version }: Branch): Promise<Hash | 'malformed' | undefined> {
    try {
      return await firstAbsent(this.replica, version.value.content, usableFor(this.replica, ref, key))
    } catch (error) {
      if (!(error instanceof ProtocolError)) throw error
      this.replica.env.log.warn('a file has a malformed list of chunks', error)
      return 'malformed'
    }
  }

  /** A device that lacks one branch may have another, so each branch starts with all the sources. */
  private async fetchBranches(
    ref: Ref,
    branches: Branch[],
    collection: Collection,
    wanted: (branch: Branch) => boolean,
  ): Promise<void> {
    const fetch: Fetch = (chunks) => {
      const store = this.replica.stores.get(this.number)
      return store ? this.transfers.fetch(store, chunks, collection.sources) : Promise.reject(new NoSource())
    }
    const untried = [...collection.sources.devices]
    for (const [index, branch] of branches.entries()) {
      if (index > 0)
        for (const device of untried)
          if (!collection.sources.lost.has(device)) collection.sources.devices.add(device)
      const isHere = usableFor(this.replica, ref, branch.key)
      try {
        await download(this.replica, branch.version.value.content, isHere, fetch, () => wanted(branch))
      } catch (error) {
        if (!(error instanceof NoSource || error instanceof ProtocolError)) throw error
      }
    }
  }

  private nextToAsk(store = this.replica.stores.get(this.number)): Peer | undefined {
    const isDue = (peer: Peer): boolean => this.after(this.asked.get(peer) ?? 0).length > 0
    return store && this.peers.in(store).find((peer) => this.exchange.hasOpened(peer, store) && isDue(peer))
  }

  /** Asks a peer outright which queued objects it has. It is not asked about one again until `retry`. */
  private async ask(): Promise<void> {
    const store = this.replica.stores.get(this.number)
    const peer = this.nextToAsk(store)
    if (!store || !peer || this.asking || this.hasWork() || this.exchange.isPulling(this.number)) return
    const questions: { id: ObjectId; hash: Hash }[] = []
    for (const { id, sequence, needs } of this.after(this.asked.get(peer) ?? 0, ASK_OBJECTS)) {
      if (!needs || (questions.length > 0 && questions.length + needs.length > MAX_ASKED)) break
      questions.push(...needs.slice(0, MAX_ASKED).map((hash) => ({ id, hash })))
      this.asked.set(peer, sequence)
    }
    if (questions.length > 0) {
      this.asking = true
      try {
        const hashes = questions.map(({ hash }) => hash)
        const { answers } = await peer.request('has', { store: store.id, hashes })
        this.found = questions
          .filter((_, index) => answers[index])
          .map(({ id }) => ({ id, device: peer.device }))
      } catch {
        // The peer does not have the store, or not yet. It is asked again when it opens the store.
      }
      this.asking = false
      if (this.found.length === 0) return this.ask()
    }
    this.wake()
  }

  /** After a fault of this device's own, such as a full disk, collecting stops for a while and then starts over. */
  private fail(error: unknown, collection: Collection): void {
    if (this.replica.jobs.stopped) return
    if (!this.problem) this.replica.env.log.warn('cannot fetch files', error)
    this.problem = `Cannot fetch files: ${messageOf(error)}`
    for (const set of collection.sets) this.sets.add(set)
    this.timers.once('retry', RETRY_MS, () => {
      this.examined = 0
      for (const peer of this.peers.connected()) this.asked.delete(peer)
      if (this.replica.localContent.queue.length(this.number) === 0) this.problem = undefined
      this.wake()
    })
  }
}
