import { posix } from 'node:path'
import type { Call } from '../../base/call.js'
import { count } from '../../base/count.js'
import { codeOf, isShortage, messageOf } from '../../base/errors.js'
import type { Pace } from '../../base/pace.js'
import { isClearing, ROOT_STORE, type Store } from '../../log/stores.js'
import { bodyKey } from '../../model/branches.js'
import type { Content } from '../../model/content.js'
import { nameToText, ROOT } from '../../model/ids.js'
import { describe } from '../../tree/entries.js'
import type { Uses } from '../../tree/replica.js'
import type { Row } from '../../tree/rows.js'
import { checkInvariants, liesInCycle, type Violation } from './invariants.js'
import type { LogRepairer } from './log-repairer.js'
import {
  badChunksIn,
  currentBodies,
  NO_FETCH,
  PIECE_BYTES,
  unpublishedDrafts,
  type Repairer,
} from './repairer.js'

type Parts = Uses<'objects' | 'rows' | 'stores' | 'history' | 'localContent' | 'memberLog' | 'entries'>

export interface Finding {
  /** The path of the damaged file, or null if the problem concerns no one file. */
  readonly path: string | null
  readonly problem: string
}

export type DamageCause =
  | 'content'
  | 'old-version'
  | 'draft'
  | 'index'
  | 'log'
  | 'records'
  | 'journal'
  | 'flush'
  | 'database'
  | 'copy'
  | 'lost'

/** A finding, with what a repair needs to know about it. */
export interface Fault extends Finding, Violation {
  readonly cause: DamageCause
  /** Content to fetch from another device. Unless it ought to be `whole`, only its damaged chunks are wanted. */
  readonly lacks?: { readonly row: Row; readonly content: Content; readonly whole: boolean }
  /** The store whose commits or snapshots are damaged. */
  readonly store?: Store
}

const LOG_WARNING = 'Devices that are new or behind may be unable to sync with this one.'

/** One check of every chunk, object and draft. The device may go on working meanwhile. */
export class Checker {
  objects = 0
  chunks = 0
  private damagedChunks = 0
  private faults: Fault[] = []

  constructor(
    private readonly replica: Parts,
    private readonly logOf: (store: Store) => LogRepairer,
    private readonly repairer: Repairer,
    private readonly call: Call,
    private readonly pace: Pace,
  ) {}

  /** Call this before `findFaults`. Reading a chunk makes the chunk store note whether it is damaged. */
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
        this.call.progress('Checking the commits.')
        for await (const problem of this.logOf(store).problems())
          this.report(root, { problem: `${problem}. ${LOG_WARNING}`, cause: 'log', store })
      } catch (error) {
        this.reportError(root, error, `the database cannot be read here (${messageOf(error)})`)
      }
    }
    await this.checkDrafts()
    return this.faults
  }

  private async checkTree(root: Row): Promise<void> {
    for (const { row, violations } of checkInvariants(this.replica, root.store)) {
      if (row && ++this.objects % 1000 === 0) this.call.progress(`Checked ${count(this.objects, 'object')}.`)
      try {
        for (const violation of violations) {
          const cause = violation.lost ? 'lost' : violation.repair ? 'index' : 'records'
          this.report(row ?? root, { ...violation, cause })
        }
        if (row) await this.checkContent(row)
      } catch (error) {
        this.reportError(row ?? root, error, `it cannot be checked: ${messageOf(error)}`)
      }
      await this.pace()
    }
  }

  private async checkContent(row: Row): Promise<void> {
    const { objects, history, contents } = this.replica
    const current = currentBodies(row)
    for (const body of current) {
      const { content } = body
      const whole = this.repairer.expectsWhole(row, body)
      if (!whole && this.damagedChunks === 0) continue
      const bad = await badChunksIn(contents, content, whole, this.pace)
      // An absent chunk is no fault if the version was replaced or evicted during the check, and then collected.
      const now = objects.get(row)
      const stillExpected = now && this.repairer.expectsWhole(now, body)
      if (!bad.some(({ hash }) => stillExpected || contents.chunks.isDamaged(hash))) continue
      const lacks = { row, content, whole }
      return this.report(row, { problem: 'its content is damaged', cause: 'content', lacks })
    }
    if (this.damagedChunks === 0 || history.isExpired(row)) return
    for (const { value } of history.bodies(row)) {
      const { content } = value
      if (current.some((body) => bodyKey(body) === bodyKey(value))) continue
      if ((await badChunksIn(contents, content, false, this.pace)).length === 0) continue
      const problem = row.slot ? 'an old version is damaged' : 'a version in the trash is damaged'
      this.report(row, { problem, cause: 'old-version', lacks: { row, content, whole: false } })
    }
  }

  /** A draft has no checksum yet, so this finds only bytes that are gone. */
  private async checkDrafts(): Promise<void> {
    const { contents, database, objects } = this.replica
    for (const [inode, { draft: id, store }] of unpublishedDrafts(database)) {
      const row = objects.byInode(inode)
      if (!row || store === undefined) continue
      try {
        const draft = contents.openDraft(id)
        for (let offset = 0; offset < draft.size; offset += PIECE_BYTES)
          await this.pace((await draft.read(offset, PIECE_BYTES, NO_FETCH)).length)
      } catch (error) {
        if (codeOf(error) !== 'EIO' && codeOf(error) !== 'EBADF') throw error
        // A draft that was published or dropped during the check is gone for a good reason.
        if (unpublishedDrafts(database).get(inode)?.draft === id)
          this.report(row, { problem: 'its unpublished changes are damaged', cause: 'draft' })
      }
    }
  }

  /** An error in a check means damage, unless the check was called off or the system is short of something. */
  private reportError(row: Row, error: unknown, problem: string): void {
    this.call.signal.throwIfAborted()
    if (isShortage(error)) throw error
    this.report(row, { problem, cause: 'records' })
  }

  private report(row: Row, fault: Omit<Fault, 'path'>): void {
    let path = this.pathOf(row)
    if (fault.lost) {
      const isTop = row.id === ROOT && row.store === ROOT_STORE
      path = posix.join(isTop ? '' : path, nameToText(fault.lost.name))
    }
    this.faults.push({ path, ...fault })
  }

  /** Falls back on the object's id, since a path is worked out from indexes that may be damaged. */
  private pathOf(row: Row): string {
    const fallback = `object ${row.id === ROOT ? row.store : row.id}`
    try {
      return liesInCycle(this.replica.objects, row) ? fallback : describe(this.replica, row)
    } catch {
      return fallback
    }
  }
}
