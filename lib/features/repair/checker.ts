import { posix } from 'node:path'
import type { Call } from '../../base/call.js'
import { count } from '../../base/count.js'
import { codeOf, isShortage, messageOf } from '../../base/errors.js'
import { pacer, type Pace } from '../../base/pace.js'
import type { Wanted } from '../../content/content-store.js'
import { isClearing, ROOT_STORE, type Store } from '../../log/stores.js'
import { bodyKey } from '../../model/branches.js'
import type { Content } from '../../model/content.js'
import { nameToText, ROOT } from '../../model/ids.js'
import type { SnapshotStore } from '../../snapshots/snapshot-store.js'
import { describe } from '../../tree/paths.js'
import type { Replica } from '../../tree/replica.js'
import type { Row } from '../../tree/rows.js'
import { currentBodies, flawsIn } from './inspection.js'
import { checkInvariants, liesInCycle, type Violation } from './invariants.js'
import { checkLog } from './log-checker.js'
import type { Repairer } from './repairer.js'
import { checkSnapshots, isCovered } from './snapshot-checker.js'
import { NO_FETCH, unpublished } from './unpublished.js'

export interface Finding {
  /** Null if it concerns no one file. */
  readonly path: string | null
  readonly problem: string
}

export interface Fault extends Finding, Violation {
  /** Content that another device may have. */
  readonly lacks?: { readonly row: Row; readonly content: Content; readonly whole: boolean }
  /** Whether that content is only in history or the trash. */
  readonly old?: true
  /** The store whose commits or snapshots are damaged. */
  readonly past?: Store
  /** Whether only unpublished bytes are damaged. */
  readonly draft?: true
}

const PIECE_BYTES = 1024 * 1024
const PAST_COST = 'Devices that are new or behind may be unable to sync with this one.'

/** One check of every chunk, object and draft. The device may go on working meanwhile. */
export class Checker {
  objects = 0
  chunks = 0
  private damagedChunks = 0
  private faults: Fault[] = []
  private readonly pace: Pace

  constructor(
    private readonly replica: Replica,
    private readonly snapshotStore: SnapshotStore,
    private readonly repairer: Repairer,
    private readonly call: Call,
  ) {
    this.pace = pacer(replica.env.clock, call.signal)
  }

  /** Reading a chunk is what tells the rest of the device that it is damaged, or sound again. */
  async readChunks(): Promise<void> {
    const { contents } = this.replica
    await contents.findLost()
    for (const hash of contents.chunks.hashes()) {
      const data = contents.chunks.read(hash)
      if (!data) this.damagedChunks++
      if (++this.chunks % 1000 === 0) this.call.progress(`Read ${count(this.chunks, 'chunk')}.`)
      await this.pace(data?.length)
    }
  }

  async findFaults(): Promise<Fault[]> {
    this.faults = []
    this.objects = 0
    for (const store of this.replica.stores.all()) {
      if (isClearing(store)) continue
      const root = this.replica.objects.rootFolder(store.number)
      try {
        await this.checkTree(root)
        await this.checkPast(store, root)
      } catch (error) {
        this.call.signal.throwIfAborted()
        if (isShortage(error)) throw error
        this.report(root, { problem: `the database cannot be read here (${messageOf(error)})` })
      }
    }
    await this.checkDrafts()
    return this.faults
  }

  private async checkTree(root: Row): Promise<void> {
    for (const { row, violations } of checkInvariants(this.replica, root.store)) {
      if (row && ++this.objects % 1000 === 0) this.call.progress(`Checked ${count(this.objects, 'object')}.`)
      try {
        for (const violation of violations) this.report(row ?? root, violation)
        if (row) await this.checkContent(row)
      } catch (error) {
        this.call.signal.throwIfAborted()
        if (isShortage(error)) throw error
        this.report(row ?? root, { problem: `it cannot be checked: ${messageOf(error)}` })
      }
      await this.pace()
    }
  }

  private async checkPast(store: Store, root: Row): Promise<void> {
    const { replica, snapshotStore, pace } = this
    const report = (problem: string): void =>
      this.report(root, { problem: `${problem}. ${PAST_COST}`, past: store })
    this.call.progress('Checking the commits.')
    const { lost, unsound } = await checkLog(replica, store, pace)
    const commits = Math.max(lost.length, unsound.length)
    if (commits > 0) report(`its log has ${count(commits, 'damaged or missing commit')}`)
    const damaged = await checkSnapshots(snapshotStore, store, pace)
    for (const { snapshot, pages } of damaged) {
      const what = snapshot ? count(pages.length, 'damaged or missing page') : 'a damaged header'
      report(`its checkpoint has ${what}`)
    }
    const now = replica.stores.get(store.number)
    if (
      damaged.length === 0 &&
      now &&
      !isClearing(now) &&
      !isCovered(snapshotStore, now, replica.log.floor(now))
    )
      report('it has no checkpoint for the commits that it has dropped')
  }

  private async checkContent(row: Row): Promise<void> {
    const { objects, history, contents } = this.replica
    const current = currentBodies(row)
    const check = (content: Content, whole: boolean): Promise<Wanted[]> =>
      flawsIn(this.replica, content, whole, this.pace)
    for (const body of current) {
      const { content } = body
      const whole = this.repairer.expectsWhole(row, body)
      const flaws = whole || this.damagedChunks > 0 ? await check(content, whole) : []
      const now = objects.get(row)
      // It may have been replaced or evicted meanwhile, and its chunks collected.
      if (
        flaws.some(
          ({ hash }) => contents.chunks.isDamaged(hash) || (now && this.repairer.expectsWhole(now, body)),
        )
      )
        return this.report(row, { problem: 'its content is damaged', lacks: { row, content, whole } })
    }
    if (this.damagedChunks === 0 || history.isExpired(row)) return
    for (const { value } of history.bodies(row)) {
      const { content } = value
      if (current.some((body) => bodyKey(body) === bodyKey(value))) continue
      if ((await check(content, false)).length === 0) continue
      const problem = row.slot ? 'an old version is damaged' : 'a version in the trash is damaged'
      this.report(row, { problem, lacks: { row, content, whole: false }, old: true })
    }
  }

  /** A draft has no checksum yet, so this finds only bytes that are gone. */
  private async checkDrafts(): Promise<void> {
    const { contents, objects } = this.replica
    for (const [inode, { draft: id, store }] of unpublished(this.replica)) {
      const row = objects.byInode(inode)
      if (!row || store === undefined) continue
      try {
        const draft = contents.openDraft(id)
        for (let offset = 0; offset < draft.size; offset += PIECE_BYTES)
          await this.pace((await draft.read(offset, PIECE_BYTES, NO_FETCH)).length)
      } catch (error) {
        if (codeOf(error) !== 'EIO' && codeOf(error) !== 'EBADF') throw error
        if (unpublished(this.replica).get(inode)?.draft === id)
          this.report(row, { problem: 'its unpublished changes are damaged', draft: true })
      }
    }
  }

  private report(row: Row, fault: Omit<Fault, 'path'>): void {
    let path = this.pathOf(row)
    if (fault.lost) {
      const isTop = row.id === ROOT && row.store === ROOT_STORE
      path = posix.join(isTop ? '' : path, nameToText(fault.lost.name))
    }
    this.faults.push({ path, ...fault })
  }

  /** Working out a path relies on the very indexes that may be wrong. */
  private pathOf(row: Row): string {
    const fallback = `object ${row.id === ROOT ? row.store : row.id}`
    try {
      return liesInCycle(this.replica.objects, row) ? fallback : describe(this.replica, row)
    } catch {
      return fallback
    }
  }
}
