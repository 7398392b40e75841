import type { Job } from '../base/jobs.js'
import { Signal } from '../base/signal.js'
import { scan, sortable, type Table } from '../db/database.js'
import { keyOf, refOf, storeKey, type Ref } from '../log/keys.js'
import { ROOT_STORE } from '../log/stores.js'
import { bodyKey } from '../model/branches.js'
import { kindOf, ROOT, type Name, type StoreNumber } from '../model/ids.js'
import { samePosition, type Migration } from '../model/object.js'
import { lackingBranches } from '../tree/holding.js'
import type { Replica } from '../tree/replica.js'
import { isFolder, type Row } from '../tree/rows.js'
import { copyRef } from '../tree/share-copier.js'
import type { KernelChanges } from './kernel-changes.js'
import type { LocalObjects } from './local-objects.js'
import { inodeOf } from './nodes.js'

/** A folder whose entries have yet to follow it. */
interface FolderMove {
  readonly source: Ref
  readonly target: Ref
  /** The source emigrates with this, once it is empty. Peers then never take it for a leftover. The name is stored. */
  readonly journey?: Migration
  /** Whether the kernel knows of the move already. */
  readonly known: boolean
  readonly after?: string
}

/** A share that is becoming an ordinary folder. */
interface ShareCopy {
  readonly share: StoreNumber
  /** It names the copy. */
  readonly seed: string
  /** Local-only files move last, when the rules that cover them are in the copy. */
  readonly phase: 'shared' | 'local'
  readonly known: boolean
  readonly after?: string
}

const STEP = 64
const LAST_FIRST = 2 ** 47

/**
 * Carries out a move that changes every object beneath a folder: into another store, or out of sight of the
 * other devices. It goes in bounded steps that resume after a crash, and file operations wait meanwhile, so
 * programs see one atomic rename. If a step fails, as on a full disk, programs go on and see the rest arrive later.
 */
export class SubtreeMover {
  busy: Promise<void> | undefined
  readonly job: Job
  /** After the transaction: no job is left. */
  readonly finished = new Signal()
  /** The newest job comes first, so each folder is finished after all that it held. */
  private readonly jobs: Table<FolderMove | ShareCopy>
  /** Programs may have seen a move half done, so the kernel must hear of every step that is left. */
  private interrupted = false

  constructor(
    private readonly replica: Replica,
    private readonly localObjects: LocalObjects,
    private readonly changes: KernelChanges,
  ) {
    this.jobs = replica.database.table('relocations')
    this.job = replica.jobs.addResumable('finish moving a folder', () => this.step())
  }

  get pending(): boolean {
    return this.jobs.range({ limit: 1 }).length > 0
  }

  /**
   * Whether a file may leave its store now. The members of a shared one cannot serve the target's, so the
   * device that moves a file out must hold it.
   */
  canCarry(row: Row): boolean {
    return kindOf(row.id) !== 'anchor' && (row.store === ROOT_STORE || lackingBranches(row).length === 0)
  }

  /** Inside a transaction: moves the object itself. What it holds follows in `finish`. */
  carry(row: Row, folder: Row, name: Name, options: { known: boolean; withdraw?: boolean }): void {
    const { editor, migrator, rows } = this.replica
    const { known } = options
    if (row.local && row.store === folder.store)
      this.localObjects.consider(editor.move(row, { parent: folder.id, name }))
    else if (row.local || folder.local || options.withdraw) {
      const twin = this.localObjects.withdraw(row, folder, name, this.localObjects.identityOf(row))
      if (isFolder(row)) this.follow(row, twin, { known })
    } else {
      // A folder, or an alias of it, may still be part of a cycle there, which its return would end.
      if (known && isFolder(row)) editor.keepDisplaced(folder)
      const migration = migrator.nextMigration(row, folder)
      const left = rows.renumber(row)
      if (!isFolder(row)) migrator.emigrate(left, migration)
      const arrived = migrator.immigrate(row, folder, name, migration)
      if (isFolder(row)) this.follow(row, arrived, { known, journey: migration })
    }
  }

  /** Inside a transaction: has the entries of one folder moved into another. */
  follow(source: Row, target: Row, options: Pick<FolderMove, 'known' | 'journey'>): void {
    this.add({ source: refOf(keyOf(source)), target: refOf(keyOf(target)), ...options })
  }

  /** Inside a transaction: has a share copied into the user's root store. */
  copyShare(share: StoreNumber, seed: string, { known }: Pick<FolderMove, 'known'>): void {
    for (const phase of ['local', 'shared'] as const) this.add({ share, seed, phase, known })
  }

  finish(): Promise<void> | undefined {
    if (!this.pending) return undefined
    const done = this.job.drain()
    const ended = (): void => {
      if (this.busy === gate) this.busy = undefined
    }
    const failed = (): void => {
      ended()
      if (!this.interrupted) this.replica.database.afterCommit(() => this.interrupt())
    }
    const gate = (this.busy = done.then(ended, failed))
    return done
  }

  /** The kernel believes that the move is complete. It must forget the names that have yet to arrive. */
  private interrupt(): void {
    const { objects, entries } = this.replica
    const drop = (source: Ref, target: Ref): void => {
      const folder = objects.get(target)
      if (folder) for (const { name } of entries.list(source)) this.changes.drop(folder, name)
    }
    this.interrupted = true
    for (const [, job] of scan(this.jobs)) {
      if (!job.known) continue
      if (!('seed' in job)) drop(job.source, job.target)
      else if (job.phase === 'local')
        for (const row of objects.all(storeKey(job.share)))
          if (isFolder(row)) drop(row, copyRef(row.id, job.seed))
    }
  }

  private add(job: FolderMove | ShareCopy): void {
    this.jobs.put(sortable(LAST_FIRST - this.replica.counters.next('relocation')), job)
    this.job.wake()
  }

  private step(): boolean {
    for (let left = STEP; left > 0; left--) {
      const [entry] = this.jobs.range({ limit: 1 })
      if (!entry) {
        this.replica.database.afterCommit(() => {
          this.interrupted = false
          this.finished.emit()
        })
        return false
      }
      const [key, job] = entry
      const advance = (): void => {
        if ('seed' in job) this.advanceCopy(key, job)
        else left -= this.advance(key, job, left)
      }
      if (job.known && !this.interrupted) this.changes.serve('all', advance)
      else advance()
    }
    return true
  }

  /** Returns how many names it dealt with. */
  private advance(key: string, job: FolderMove, limit: number): number {
    const { objects, entries, migrator, tree } = this.replica
    const source = objects.get(job.source)
    let done = 0
    for (const [position, ids] of source && objects.get(job.target)
      ? objects.slotsIn(source, job.after, limit)
      : []) {
      const rows = ids.map((id) => objects.reload({ store: job.source.store, id }))
      const before = this.viewsAt(job.source, position.name)
      for (const { row, name } of rows.map((it) => ({ row: it, name: entries.nameOf(it) as Name }))) {
        const folder = objects.reload(job.target)
        const showsThere =
          row.store !== folder.store && objects.get({ store: folder.store, id: row.id })?.slot
        // `UnfinishedMigrations` brings along later what stays behind here.
        const loses = folder.local && !row.local && !isFolder(row) && !this.localObjects.canWithdraw(row)
        if (this.canCarry(row) && !showsThere && !loses) this.carry(objects.reload(row), folder, name, job)
        const now = entries.find(objects.reload(job.target), name)?.row
        if (now?.inode !== row.inode || shownKey(now) !== shownKey(row)) this.changes.drop(folder, name)
      }
      // The target may know of versions that end a branch or add one, and of an alias that has another inode.
      const after = this.viewsAt(job.target, position.name)
      for (const name of new Set([...before.keys(), ...after.keys()]))
        if (before.get(name) !== after.get(name)) this.changes.drop(objects.reload(job.target), name)
      this.jobs.put(key, { ...job, after: position.name })
      if (++done === limit) break
    }
    if (done > 0) return done
    this.jobs.delete(key)
    if (source && job.journey) migrator.emigrate(source, job.journey)
    else if (source?.local && !objects.hasChildren(source)) tree.erase(source)
    return 0
  }

  /** Deals with the next object of the share. */
  private advanceCopy(key: string, job: ShareCopy): void {
    const { objects, entries, shareCopier } = this.replica
    const [row] = objects.all(storeKey(job.share), job.after, 1)
    if (row) this.jobs.put(key, { ...job, after: keyOf(row) })
    else this.jobs.delete(key)
    if (row && job.phase === 'shared') shareCopier.copy(row, job.seed, job.known)
    if (row && job.phase === 'local' && job.known) this.dropIfElsewhere(row, job.seed)
    const folder = row?.slot && job.phase === 'local' && objects.get(copyRef(row.slot.parent, job.seed))
    if (!folder) return
    // The names of branches, and of several objects that claim one name, depend on ids, which differ in the copy.
    const rivals = entries.at(row.store, row.slot)
    for (const { name } of rivals.length > 1 ? rivals : []) this.changes.drop(folder, name)
    if (row.local) this.carry(row, folder, entries.unusedName(folder, entries.nameOf(row) as Name), job)
  }

  /** Concurrent places can rank differently in the copy, since they have no migrations there. */
  private dropIfElsewhere(row: Row, seed: string): void {
    const { objects } = this.replica
    const copy = row.id !== ROOT && objects.get(copyRef(row.id, seed))
    const expected = row.slot && {
      parent: objects.resolve(ROOT_STORE, copyRef(row.slot.parent, seed).id),
      name: row.slot.name,
    }
    if (!copy || samePosition(copy.slot, expected)) return
    for (const slot of [expected, copy.slot]) {
      const folder = slot && objects.get({ store: ROOT_STORE, id: slot.parent })
      if (folder) this.changes.drop(folder, slot.name)
    }
  }

  /** The inode of each, by name. */
  private viewsAt({ store, id }: Ref, name: Name): Map<Name, number> {
    const views = this.replica.entries.at(store, { parent: id, name }).filter(({ branch }) => branch)
    return new Map(views.map((view) => [view.name, inodeOf(view)]))
  }
}

function shownKey({ shown }: Row): string | undefined {
  return shown && bodyKey(shown.body)
}
