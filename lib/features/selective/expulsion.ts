import type { Call } from '../../base/call.js'
import { count } from '../../base/count.js'
import { UserError } from '../../base/errors.js'
import type { Job } from '../../base/jobs.js'
import type { Vfs } from '../../files/vfs.js'
import { sameRef } from '../../log/keys.js'
import type { Path } from '../../model/ids.js'
import type { Sync } from '../../sync/sync.js'
import { NoSource } from '../../sync/transfer/transfers.js'
import { describe, locate, quoted } from '../../tree/entries.js'
import type { Uses } from '../../tree/replica.js'
import { isFolder, isQueued, type Presence, type Row } from '../../tree/rows.js'
import type { GarbageCollection } from './garbage-collection.js'
import type { OnDemandCache } from './on-demand-cache.js'
import { heldContentOf, keepOldVersions, keptOldVersionsOf, type Receipts } from './receipts.js'

type Parts = Uses<'objects' | 'copies' | 'history' | 'localContent' | 'tree' | 'entries'>

/** Old versions of one file that stay on this device, because no connected device keeps them. */
export interface KeptPast {
  path: string
  /** Whether the file is in the trash. */
  deleted: boolean
  versions: number
  /** The sum of their sizes. Versions share chunks, so they may take less disk space. */
  bytes: number
}

type Absence = Exclude<Presence, 'pinned'>

const STEP = 512
const PARALLEL_FETCHES = 32
const EXAMPLES = 3
const CLEAN_MS = 10 * 60_000

/**
 * Chooses what this device keeps: expel and admit, evict and pin. Other devices are not affected. Content is dropped
 * only once a peer has given a receipt for it, and stays on disk until then.
 */
export class Expulsion {
  private readonly cleaner: Job

  constructor(
    private readonly replica: Parts,
    private readonly vfs: Vfs,
    private readonly sync: Sync,
    private readonly receipts: Receipts,
    private readonly cache: OnDemandCache,
    private readonly garbage: GarbageCollection,
  ) {
    this.cleaner = replica.jobs.add('free expelled content', () => this.dropExpelledContent())
    sync.peers.peerAuthorized.on(() => this.cleanLater())
    sync.exchange.advanced.on(() => this.cleanLater())
  }

  list(): string[] {
    return this.replica.objects
      .chosenAs('expelled')
      .flatMap((row) => (row.slot ? describe(this.replica, row) : []))
      .sort()
  }

  /** Expels or evicts. Returns the old versions and deleted files that stay, since no peer gave a receipt for them. */
  async drop(path: Path, absence: Absence, force: boolean, call: Call): Promise<{ kept: KeptPast[] }> {
    const { objects, localContent, database } = this.replica
    if (path.length === 0 && absence === 'expelled') {
      throw new UserError('The whole folder cannot be expelled. Name something in it, or use: bbfs evict')
    }
    const top = this.rowToChange(path, absence)
    await this.sync.provider.whileLeaving(top, async () => {
      call.progress('Checking that other devices keep a copy')
      if (!force) {
        await this.requireReceipts(top, path, absence)
        for await (const rows of this.filesBeneath(top, absence))
          for (const row of rows) await keepOldVersions(this.replica, row)
      }
      database.transact(() => {
        if (absence === 'on-demand') this.clearChoicesBeneath(top, 'pinned')
        localContent.setPresence(objects.reload(top), absence)
      })
    })
    call.progress('Freeing disk space')
    await this.dropContent(top, absence, force)
    await this.cache.dropBeneath(top, force)
    await localContent.reviewer.drain()
    await this.garbage.collect()
    return { kept: await this.oldVersionsBeneath(top, absence) }
  }

  /** Returns how many files no connected device could supply. They are fetched when one can. */
  async pin(path: Path, call: Call): Promise<number> {
    const { objects, localContent, database } = this.replica
    const top = this.rowToChange(path, 'pinned')
    database.transact(() => {
      this.clearChoicesBeneath(top, 'on-demand')
      const row = objects.reload(top)
      if (localContent.presenceOf(row) !== 'pinned') localContent.setPresence(row, 'pinned')
    })
    await localContent.reviewer.drain()
    let [fetched, missing] = [0, 0]
    const fetch = async (row: Row): Promise<void> => {
      try {
        await this.sync.collector.fetchWhole(row)
        call.progress(`Fetched ${count(++fetched, 'file')}`)
      } catch (error) {
        if (!(error instanceof NoSource)) throw error
        missing++
      }
    }
    const fetching: Promise<void>[] = []
    for (const row of objects.subtree(objects.reload(top))) {
      if (call.signal.aborted) break
      if (isQueued(row)) fetching.push(fetch(row))
      if (fetching.length === PARALLEL_FETCHES) await Promise.all(fetching.splice(0))
    }
    await Promise.all(fetching)
    return missing
  }

  /** From now on the whole folder is fetched only when read. What is here already becomes the cache. */
  preferOnDemand(): void {
    const { objects, localContent, database } = this.replica
    const root = objects.rootFolder()
    if (root.presence !== 'on-demand') database.transact(() => localContent.setPresence(root, 'on-demand'))
  }

  /** To admit a/b while a is expelled, a is admitted too, and each of its other entries is expelled in its place. */
  admit(path: Path): void {
    const { objects, localContent, entries, database } = this.replica
    const top = locate(this.replica, path).row
    database.transact(() => {
      const way = entries.along(path).map(({ row }) => row)
      let expelled = false
      for (const [depth, row] of way.entries()) {
        expelled ||= row.presence === 'expelled'
        const next = way[depth + 1]
        for (const child of expelled && next ? objects.children(objects.inner(row)) : []) {
          if (next && !sameRef(child, next) && !child.local) localContent.setPresence(child, 'expelled')
        }
        if (row.presence === 'expelled') localContent.setPresence(objects.reload(row), undefined)
      }
      this.clearChoicesBeneath(top, 'expelled')
    })
  }

  private rowToChange(path: Path, presence: Presence): Row {
    const { row, branch } = locate(this.replica, path)
    if (branch)
      throw new UserError(`${quoted(path)} is a conflict branch. Name its file, or see: bbfs conflicts`)
    if (row.local && presence !== 'pinned') {
      throw new UserError(
        `${quoted(path)} is only on this device and is never synced. To free its space, delete it.`,
      )
    }
    if (presence !== 'expelled' && this.replica.localContent.presenceOf(row) === 'expelled') {
      throw new UserError(`${quoted(path)} is expelled. Bring it back first: bbfs admit`)
    }
    return row
  }

  private clearChoicesBeneath(top: Row, presence: Presence): void {
    const { localContent, objects } = this.replica
    for (const row of objects.chosenAs(presence))
      if (objects.isWithin(row, top)) localContent.setPresence(row, undefined)
  }

  /** Refuses if a file beneath `top` is being written, or if no peer gives a receipt for one. */
  private async requireReceipts(top: Row, path: Path, absence: Absence): Promise<void> {
    const { files, edits, nodes } = this.vfs
    const refuse = (reason: string, rows: Row[], total: number, remedy: string): never => {
      const names = rows.slice(0, EXAMPLES).map((row) => describe(this.replica, row))
      const examples = names.join(', ') + (total > names.length ? ', ...' : '')
      const verb = absence === 'expelled' ? 'expelled' : 'evicted'
      throw new UserError(`${quoted(path)} was not ${verb}: ${reason} (${examples}). ${remedy}`)
    }
    const written = [...new Set([...files.nodesBeingWritten(), ...edits.pending])]
      .flatMap((node) => nodes.rowOf(node) ?? [])
      .filter((row) => this.replica.objects.isWithin(row, top) && (absence === 'expelled' || !row.local))
    if (written.length > 0)
      refuse('a program is writing there', written, written.length, 'Close it and try again.')
    const sole: Row[] = []
    let [total, local, unaccepted] = [0, 0, false]
    for await (const rows of this.filesBeneath(top, absence)) {
      const copies = rows.flatMap((row) => heldContentOf(this.replica.localContent, row))
      const kept = await this.receipts.confirm(copies)
      const unkept = copies.filter((copy) => !kept.has(copy))
      unaccepted ||= unkept.some((copy) => this.receipts.mayBeRefused(copy))
      for (const row of new Set(unkept.map((copy) => copy.row))) {
        if (total++ < EXAMPLES) sole.push(row)
        if (row.local) local++
      }
    }
    if (total === 0) return
    const them = total === 1 ? 'it' : 'them'
    const keeper = unaccepted ? "an editor's or owner's device" : 'a device'
    const remedy =
      local > 0
        ? `Ignored files (${local} of these) are never synced: move or delete them`
        : `Bring online ${keeper} that keeps ${them} and run \`bbfs wait\``
    const reason = `no connected device ${unaccepted ? 'that may write there ' : ''}has ${count(total, 'file')}`
    refuse(reason, sole, total, `${remedy}, or use --force to lose ${them}.`)
  }

  /** Drops what a peer keeps or, if forced, everything. Returns whether anything was dropped. */
  private async dropContent(top: Row, absence: Absence, force: boolean): Promise<boolean> {
    const { objects, localContent, database, tree } = this.replica
    let dropped = false
    await this.sync.provider.whileLeaving(top, async () => {
      for await (const rows of this.filesBeneath(top, absence)) {
        const copies = rows.flatMap((row) => [
          ...heldContentOf(localContent, row),
          ...keptOldVersionsOf(this.replica, row),
        ])
        const kept = force ? new Set(copies) : await this.receipts.confirm(copies)
        database.transact(() => {
          for (const copy of kept) {
            const row = objects.get(copy.row)
            if (!row || localContent.presenceOf(row) === 'pinned') continue
            if (row.slot && localContent.presenceOf(row) !== absence) continue
            if (row.local) tree.erase(row)
            else localContent.letGo(row, [copy.content])
            dropped = true
          }
        })
      }
    })
    return dropped
  }

  /** Another device can move a file that is here into an expelled folder. Its content is dropped some time later. */
  private cleanLater(): void {
    if (!this.cleaner.due && this.replica.objects.chosenAs('expelled').length > 0) this.cleaner.wake(CLEAN_MS)
  }

  private async dropExpelledContent(): Promise<void> {
    let dropped = false
    for (const top of this.replica.objects.chosenAs('expelled'))
      dropped = (await this.dropContent(top, 'expelled', false)) || dropped
    if (dropped) await this.garbage.collect()
  }

  private async oldVersionsBeneath(top: Row, absence: Absence): Promise<KeptPast[]> {
    const kept: KeptPast[] = []
    for await (const rows of this.filesBeneath(top, absence)) {
      for (const row of rows) {
        const past = keptOldVersionsOf(this.replica, row)
        if (past.length === 0) continue
        const bytes = past.reduce((sum, { content }) => sum + content.size, 0)
        const deleted = !row.slot && !this.replica.copies.hasEmigrated(row)
        kept.push({ path: describe(this.replica, row), deleted, versions: past.length, bytes })
      }
    }
    return kept
  }

  /**
   * The files in a folder and those deleted from it, in batches. When evicting, local-only files and files of ignore
   * rules are left out.
   */
  private async *filesBeneath(top: Row, absence: Absence): AsyncGenerator<Row[]> {
    const { objects, localContent, history, env } = this.replica
    // The versions that a file had before it entered a share are listed by its row in the store that it left.
    const isLeftBehind = (row: Row): boolean =>
      !row.slot && localContent.presenceOf(row) !== 'pinned' && !objects.isWithin(row, top)
    let rows: Row[] = []
    let steps = 0
    for (const source of [objects.subtree(objects.reload(top)), isFolder(top) ? history.trashed() : []]) {
      for (const row of source) {
        const chosen = !isFolder(row) && (absence === 'expelled' || !localContent.isAlwaysKept(row))
        if (chosen && (row.slot || objects.isWithin(row, top)))
          rows.push(row, ...objects.inOtherStores(row).filter(isLeftBehind))
        if (++steps % STEP > 0) continue
        yield rows
        rows = []
        await env.clock.pause()
      }
    }
    yield rows
  }
}
