import { scan, type Database, type Table } from '../db/database.js'
import { decodePage, readCheckpoint, type Checkpoint, type SignedCheckpoint } from '../log/checkpoint.js'
import { countMissing, readCommit } from '../log/commit.js'
import { storeKey } from '../log/keys.js'
import type { Store } from '../log/stores.js'
import type { Worker } from '../log/worker.js'
import { joinAccess, type Access } from '../members/access.js'
import { deviceOf, type Certificate } from '../members/certificates.js'
import type { Hash, StoreNumber } from '../model/ids.js'
import type { Replica } from '../tree/replica.js'
import type { Shelf } from './shelf.js'

interface Job {
  readonly store: StoreNumber
  readonly signed: SignedCheckpoint
}

/** Joins a checkpoint's state, whose pages are here, into a store: a page a step, resuming after a crash. */
export class Applier {
  readonly worker: Worker
  private readonly jobs: Table<Job>
  private readonly progress: Table<number>
  private current: { readonly key: string; readonly checkpoint: Checkpoint } | undefined

  constructor(
    private readonly replica: Replica,
    private readonly shelf: Shelf,
  ) {
    this.jobs = replica.database.table('checkpoints to apply')
    this.progress = replica.database.table('pages applied')
    this.worker = replica.worker('apply a checkpoint', () => this.step())
    for (const [key] of scan(this.jobs)) shelf.hold(key, parseInt(key.slice(0, 4), 16))
  }

  isApplying(store: Store): boolean {
    return this.jobs.range({ prefix: storeKey(store.log), limit: 1 }).length > 0
  }

  apply(store: Store, checkpoint: Checkpoint): Promise<void> {
    const signed = { ...checkpoint.signed, header: Buffer.from(checkpoint.signed.header) }
    const key = storeKey(store.log) + checkpoint.id
    this.replica.database.transact(() => this.jobs.put(key, { store: store.number, signed }))
    this.shelf.hold(key, store.log)
    return this.worker.drain()
  }

  private step(): boolean {
    const { stores, log } = this.replica
    const [entry] = this.jobs.range({ limit: 1 })
    if (!entry) return false
    const [key, job] = entry
    if (this.current?.key !== key) this.current = { key, checkpoint: readCheckpoint(job.signed) }
    const { checkpoint } = this.current
    const store = stores.get(job.store)
    const next = this.progress.get(key) ?? 0
    if (store && !store.clearing && key.startsWith(storeKey(store.log))) {
      const hash =
        countMissing(checkpoint.writers, log.knowledge(store)) > 0 ? checkpoint.pages[next] : undefined
      if (hash) {
        if (next === 0) this.noteGap(store, checkpoint)
        this.applyPage(store, checkpoint.author, hash)
        this.progress.put(key, next + 1)
        return true
      }
      this.finish(store, checkpoint)
    }
    this.jobs.delete(key)
    this.progress.delete(key)
    this.replica.database.afterCommit(() => this.shelf.letGo(key))
    return true
  }

  private applyPage(store: Store, author: Certificate, hash: Hash): void {
    const { tree, history, identity } = this.replica
    const records = decodePage(this.shelf.page(store, hash) as Buffer)
    tree.apply(store.number, records, author.user.id)
    if (author.user.id === identity.user.id) return
    // Devices act on who moved an object between stores, and only the checkpoint's author says so here.
    for (const record of records) {
      if (record.type !== 'place' || !record.version.value.journey) continue
      history.add(store.number, { ...record, version: { ...record.version, device: deviceOf(author) } })
    }
  }

  private finish(store: Store, checkpoint: Checkpoint): void {
    const { log, accessLog, identity, stores } = this.replica
    const { certificates, states, heads } = checkpoint
    const keys = states.map((state) => accessLog.keep(store, state))
    const writers = checkpoint.writers.map(({ writer, sequence, certificate, steps }) => ({
      writer,
      sequence,
      certificate: certificates[certificate] as Certificate,
      steps: steps.map(({ from, state }) => ({ from, access: keys[state] as string })),
    }))
    for (const certificate of [checkpoint.author, ...certificates]) identity.learn(certificate)
    for (const introduction of checkpoint.introductions) accessLog.introduce(store, introduction)
    for (const signed of checkpoint.appointments) accessLog.keepAppointment(store, readCommit(signed))
    if (countMissing(checkpoint.writers, log.knowledge(store)) > 0) this.noteGap(store, checkpoint)
    log.cover(store, heads, writers)
    const coversAll = countMissing(log.knowledge(store), checkpoint.writers) === 0
    this.shelf.add(store, checkpoint, coversAll ? log.length(store) : this.lastCovered(store, checkpoint))
    stores.update(store, {
      access: states.reduce<Access>(joinAccess, (stores.get(store.number) as Store).access),
    })
  }

  /**
   * A device that is new to the store leaves a history that is large for its tree until it is needed. It has none
   * of the old content, so the list alone would be of little use without a peer.
   */
  private noteGap(store: Store, { id, writers, records, history }: Checkpoint): void {
    const { gaps, identity, ownTime } = this.replica
    this.replica.history.skipped.emit(history.latest)
    if (history.pages.length === 0 && history.lacksBefore === undefined) return
    const isNew = !store.arrived && !store.refetching
    const wanted = identity.isServer || !isNew || history.records <= records / 2
    gaps.open(store, id, { writers, since: ownTime.stamp(), latest: history.latest, wanted })
  }

  private lastCovered(store: Store, { writers }: Checkpoint): number {
    const { log } = this.replica
    const [first] = log.above(store, writers)
    return first ? log.positionOf(store, first) - 1 : 0
  }
}

/** Whether some snapshot is joined only in part. This works on a home that is not running, too. */
export function isHalfApplied(database: Database): boolean {
  return database.table('checkpoints to apply').range({ limit: 1 }).length > 0
}
