import { messageOf, ProtocolError } from '../../base/errors.js'
import type { Timers } from '../../base/jobs.js'
import type { Ref } from '../../log/keys.js'
import type { Store } from '../../log/stores.js'
import type { Branch } from '../../model/branches.js'
import type { DeviceId, Hash, ObjectId, StoreNumber } from '../../model/ids.js'
import type { Queued } from '../../tree/content-queue.js'
import { queuedBranches } from '../../tree/holding.js'
import type { Replica } from '../../tree/replica.js'
import { CollectorSets, type CollectorSet } from './collector-sets.js'
import { download, firstAbsent, usableFor } from '../transfer/download.js'
import type { Exchange } from '../exchange.js'
import { TransactionBatch } from './transaction-batch.js'
import { MAX_ASKED } from '../messages.js'
import type { Peer } from '../peer.js'
import type { Peers } from '../peers.js'
import { NoSource, Sources, type Transfers } from '../transfer/transfers.js'

/** One object being collected. */
interface Job {
  readonly sources: Sources
  /** The sets that named its sources, to be restored if they go away. */
  readonly sets: Set<CollectorSet>
}

const MAX_JOBS = 256
const STEP = 256
const ASK_OBJECTS = 1024
/** The sets get this long to arrive before peers are asked outright. */
const FALLBACK_MS = 100
const RETRY_MS = 3000
const LONGEST_RETRY_MS = 10 * 60_000

/**
 * The Collector of one store. It goes round the queue of objects that lack content and fetches each from the
 * devices whose sets contain it. When the sets run out, each peer is asked once about what is left.
 */
export class StoreCollector {
  readonly sets = new CollectorSets()
  problem: string | undefined

  private readonly jobs = new Map<ObjectId, Job>()
  /** Up to here, queued objects have been checked against the chunks already on this device. */
  private examined = 0
  /** How far along the queue each peer has been asked. */
  private readonly asked = new WeakMap<Peer, number>()
  private readonly failures = new WeakMap<Peer, number>()
  private asking = false
  /** What peers said that they have, waiting for a free job. */
  private found: { id: ObjectId; device: DeviceId }[] = []
  private readonly timers: Timers
  private readonly holds: TransactionBatch

  constructor(
    private readonly replica: Replica,
    private readonly peers: Peers,
    private readonly transfers: Transfers,
    private readonly number: StoreNumber,
    private readonly exchange: Exchange,
  ) {
    this.timers = replica.jobs.timers()
    this.holds = new TransactionBatch(replica.database)
  }

  /** Whether anything is being fetched, or a connected peer may yet turn out to have something. */
  get busy(): boolean {
    if (this.replica.localContent.queue.length(this.number) === 0) return false
    return (
      this.jobs.size > 0 || this.asking || this.hasWork() || this.timers.has('retry') || !!this.nextToAsk()
    )
  }

  /** The devices known to have an object's content. */
  sourcesOf(id: ObjectId): DeviceId[] {
    return [
      ...(this.jobs.get(id)?.sources.devices ?? []),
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

  private get store(): Store {
    return this.replica.stores.get(this.number) as Store
  }

  private after(sequence: number, limit = 1): Queued[] {
    return this.replica.localContent.queue.after(this.number, sequence, limit)
  }

  private hasWork(): boolean {
    return !this.sets.isEmpty || this.found.length > 0 || this.after(this.examined).length > 0
  }

  private turn(): void {
    if (this.timers.has('retry')) return
    const room = (): number => Math.min(STEP, MAX_JOBS - this.jobs.size)
    for (const { id, device } of this.found.splice(0, room())) this.start(id).sources.devices.add(device)
    if (!this.sets.isEmpty && room() > 0) {
      const entries = this.after(this.sets.head, room())
      if (entries.length === 0) this.sets.advance(undefined)
      for (const { id, sequence } of entries) {
        for (const set of this.sets.containing(id)) {
          const job = this.start(id)
          job.sources.devices.add(set.device)
          job.sets.add(set)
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

  private start(id: ObjectId): Job {
    let job = this.jobs.get(id)
    if (!job) {
      job = { sources: new Sources(), sets: new Set() }
      this.jobs.set(id, job)
      void this.run(id, job)
    }
    return job
  }

  private async run(id: ObjectId, job: Job): Promise<void> {
    try {
      await this.collect(id, job)
    } catch (error) {
      this.jobs.delete(id)
      this.fail(error, job)
    }
    for (const device of job.sources.lost) {
      this.sets.park(
        device,
        [...job.sets].filter((set) => set.device === device),
      )
      const peer = this.peers.get(device)
      if (!peer || this.timers.has(peer)) continue
      const failures = this.failures.get(peer) ?? 0
      this.failures.set(peer, failures + 1)
      this.timers.once(peer, Math.min(LONGEST_RETRY_MS, RETRY_MS * 4 ** failures), () => this.retry(peer))
    }
    this.wake()
  }

  /** Ends the job in the same tick as its last look, so that no source or version added meanwhile is missed. */
  private async collect(id: ObjectId, job: Job): Promise<void> {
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
          await this.holds.add(() => isWanted(branch) && localContent.hold(ref, branch.key))
          this.problem = undefined
        }
      }
      const left = wanted()
      if (left.some(({ key }) => !branches.some((branch) => branch.key === key))) continue
      const ends = left.length === 0 || needs.size === 0 || job.sources.devices.size === 0
      // Peers are not asked past a file whose needs are unknown, and one chunk holds them up only briefly.
      const brief = first && !ends && left.every(({ version }) => version.value.content.depth === 0)
      if (left.length > 0 && !brief)
        database.transact(() => localContent.setNeeds(objects.reload(ref), [...needs.values()]))
      if (ends) break
      await this.fetchBranches(ref, [...needs.keys()], job, isWanted)
    }
    this.jobs.delete(id)
  }

  private async examine(ref: Ref, branch: Branch): Promise<Hash | 'malformed' | undefined> {
    try {
      return await firstAbsent(
        this.replica,
        branch.version.value.content,
        usableFor(this.replica, ref, branch.key),
      )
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
    job: Job,
    wanted: (branch: Branch) => boolean,
  ): Promise<void> {
    const untried = [...job.sources.devices]
    for (const [index, branch] of branches.entries()) {
      if (index > 0)
        for (const device of untried) if (!job.sources.lost.has(device)) job.sources.devices.add(device)
      const fetch = (chunks: Parameters<Transfers['fetch']>[1]): Promise<void> =>
        this.replica.stores.get(this.number)
          ? this.transfers.fetch(this.store, chunks, job.sources)
          : Promise.reject(new NoSource())
      try {
        await download(
          this.replica,
          branch.version.value.content,
          usableFor(this.replica, ref, branch.key),
          fetch,
          () => wanted(branch),
        )
      } catch (error) {
        if (!(error instanceof NoSource || error instanceof ProtocolError)) throw error
      }
    }
  }

  private nextToAsk(): Peer | undefined {
    if (!this.replica.stores.get(this.number)) return undefined
    return this.peers
      .in(this.store)
      .find(
        (peer) =>
          this.exchange.hasOpened(peer, this.store) && this.after(this.asked.get(peer) ?? 0).length > 0,
      )
  }

  /** The exact fallback. Until the queue or a peer's holdings change, nothing is asked twice. */
  private async ask(): Promise<void> {
    const peer = this.nextToAsk()
    if (!peer || this.asking || this.hasWork() || this.exchange.isPulling(this.number)) return
    const questions: { id: ObjectId; hash: Hash }[] = []
    for (const { id, sequence, needs } of this.after(this.asked.get(peer) ?? 0, ASK_OBJECTS)) {
      if (!needs || (questions.length > 0 && questions.length + needs.length > MAX_ASKED)) break
      questions.push(...needs.slice(0, MAX_ASKED).map((hash) => ({ id, hash })))
      this.asked.set(peer, sequence)
    }
    if (questions.length > 0) {
      this.asking = true
      try {
        const { answers } = await peer.request('has', {
          store: this.store.id,
          hashes: questions.map(({ hash }) => hash),
        })
        this.found = questions
          .filter((_, index) => answers[index])
          .map(({ id }) => ({ id, device: peer.device }))
      } catch {
        // It does not have the store, or not yet. It will say when it does.
      }
      this.asking = false
      if (this.found.length === 0) return this.ask()
    }
    this.wake()
  }

  /** The fault is this device's, such as a full disk. */
  private fail(error: unknown, job: Job): void {
    if (this.replica.jobs.stopped) return
    if (!this.problem) this.replica.env.log.warn('cannot fetch files', error)
    this.problem = `Cannot fetch files: ${messageOf(error)}`
    for (const set of job.sets) this.sets.add(set)
    this.timers.once('retry', RETRY_MS, () => {
      this.examined = 0
      for (const peer of this.peers.connected()) this.asked.delete(peer)
      if (this.replica.localContent.queue.length(this.number) === 0) this.problem = undefined
      this.wake()
    })
  }
}
