import type { Job } from '../base/jobs.js'
import { Signal } from '../base/signal.js'
import { scan, sortable, type Table } from '../db/database.js'
import { keyOf, refOf, storeKey, type Ref } from '../log/keys.js'
import { ROOT_STORE } from '../log/stores.js'
import { bodyKey } from '../model/branches.js'
import { kindOf, ROOT, type Name, type StoreNumber } from '../model/ids.js'
import { samePosition, type Migration } from '../model/object.js'
import { copyRef } from '../tree/migrator.js'
import type { Uses } from '../tree/replica.js'
import { isFolder, lackingBranches, type Row } from '../tree/rows.js'
import type { KernelChanges } from './kernel-changes.js'
import type { LocalObjects } from './local-objects.js'
import { inodeOf } from './nodes.js'

type Parts = Uses<'objects' | 'rows' | 'tree' | 'entries' | 'editor' | 'migrator' | 'shareCopier'>

/** A folder whose entries have yet to follow it. */
interface FolderMove {
  readonly source: Ref
  readonly target: Ref
  /**
   * The migration by which the source folder leaves, once it is empty. If it left first, peers would take its entries
   * for ones that were left behind. The property's name is stored.
   */
  readonly journey?: Migration
  /** Whether the kernel knows of the move already, since it asked for it. */
  readonly known: boolean
  /** The last name that has been dealt with. */
  readonly after?: string
}

/** A share that is becoming an ordinary folder. */
interface ShareCopy {
  readonly share: StoreNumber
  /** The ids of the copied objects are derived from this. */
  readonly seed: string
  /** Local-only files move last, when the rules that cover them are in the copy. */
  readonly phase: 'shared' | 'local'
  readonly known: boolean
  readonly after?: string
}

const STEP = 64
/** The keys of pending moves count down from this, so that the newest move sorts first. */
const LAST_FIRST = 2 ** 47

/**
 * Carries out a move that changes every object beneath a folder: into another store, or out of sight of the
 * other devices. It goes in bounded steps that resume after a crash, and file operations wait meanwhile, so
 * programs see one atomic rename. If a step fails, as on a full disk, programs go on and see the rest arrive later.
 */
export class SubtreeMover {
  /** What file operations must wait for while a move is half done. */
  busy: Promise<void> | undefined
  private readonly job: Job
  /** After the transaction: no move is left. */
  readonly finished = new Signal()
  /** The newest move comes first, so each folder is finished after all that it held. */
  private readonly moves: Table<FolderMove | ShareCopy>
  /**
   * Whether a step has failed. Programs may then have seen a move half done, so the kernel must hear of every step that
   * is left.
   */
  private interrupted = false

  constructor(
    private readonly replica: Parts,
    private readonly localObjects: LocalObjects,
    private readonly changes: KernelChanges,
  ) {
    this.moves = replica.database.table('relocations')
    this.job = replica.jobs.addResumable('finish moving a folder', () => this.step())
  }

  get pending(): boolean {
    return this.moves.range({ limit: 1 }).length > 0
  }

  /**
   * Whether a file may leave its store now. A share's members cannot serve its content to the members of another
   * store, so the device that moves a file out of a share must hold it.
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
      const copy = this.localObjects.withdraw(row, folder, name, this.localObjects.identityOf(row))
      if (isFolder(row)) this.follow(row, copy, { known })
    } else {
      // The folder may be coming back to a store where it, or an alias, is part of a cycle. Its return ends the
      // cycle, which must not move the folders that the cycle displaced.
      if (known && isFolder(row)) editor.keepDisplaced(folder)
      const migration = migrator.nextMigration(row, folder)
      const left = rows.renumber(row)
      if (!isFolder(row)) migrator.emigrate(left, migration)
      const arrived = migrator.immigrate(row, folder, name, migration)
      if (isFolder(row)) this.follow(row, arrived, { known, journey: migration })
    }
  }

  /** Inside a transaction: schedules the move of one folder's entries into another. `finish` carries it out. */
  follow(source: Row, target: Row, options: Pick<FolderMove, 'known' | 'journey'>): void {
    this.add({ source: refOf(keyOf(source)), target: refOf(keyOf(target)), ...options })
  }

  /** Inside a transaction: schedules the copying of a share into the user's root store. `finish` carries it out. */
  copyShare(share: StoreNumber, seed: string, { known }: Pick<FolderMove, 'known'>): void {
    for (const phase of ['local', 'shared'] as const) this.add({ share, seed, phase, known })
  }

  /** Carries out all pending moves now, and holds up file operations meanwhile. */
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

  /** A step has failed, but the kernel believes that the move is complete. It must forget the names yet to arrive. */
  private interrupt(): void {
    const { objects, entries } = this.replica
    const drop = (source: Ref, target: Ref): void => {
      const folder = objects.get(target)
      if (folder) for (const { name } of entries.list(source)) this.changes.drop(folder, name)
    }
    this.interrupted = true
    for (const [, move] of scan(this.moves)) {
      if (!move.known) continue
      if (!('seed' in move)) drop(move.source, move.target)
      else if (move.phase === 'local')
        for (const row of objects.all(storeKey(move.share)))
          if (isFolder(row)) drop(row, copyRef(row.id, move.seed))
    }
  }

  private add(move: FolderMove | ShareCopy): void {
    this.moves.put(sortable(LAST_FIRST - this.replica.counters.next('relocation')), move)
    this.job.wake()
  }

  private step(): boolean {
    for (let left = STEP; left > 0; left--) {
      const [entry] = this.moves.range({ limit: 1 })
      if (!entry) {
        this.replica.database.afterCommit(() => {
          this.interrupted = false
          this.finished.emit()
        })
        return false
      }
      const [key, move] = entry
      const advance = (): void => {
        if ('seed' in move) this.advanceCopy(key, move)
        else left -= this.advance(key, move, left)
      }
      if (move.known && !this.interrupted) this.changes.serve('all', advance)
      else advance()
    }
    return true
  }

  /** Returns how many names it dealt with. */
  private advance(key: string, move: FolderMove, limit: number): number {
    const { objects, entries, migrator, tree } = this.replica
    const source = objects.get(move.source)
    let done = 0
    const slots = source && objects.get(move.target) ? objects.slotsIn(source, move.after, limit) : []
    for (const [position, ids] of slots) {
      const rows = ids.map((id) => objects.reload({ store: move.source.store, id }))
      const before = this.viewsAt(move.source, position.name)
      for (const { row, name } of rows.map((it) => ({ row: it, name: entries.knownName(it) }))) {
        const folder = objects.reload(move.target)
        const showsThere =
          row.store !== folder.store && objects.get({ store: folder.store, id: row.id })?.slot
        // An entry stays behind if it cannot leave its store yet, if it shows in the target's store already, or if
        // making it local-only would lose a version. `UnfinishedMigrations` brings such entries along later.
        const loses = folder.local && !row.local && !isFolder(row) && !this.localObjects.canWithdraw(row)
        if (this.canCarry(row) && !showsThere && !loses) this.carry(objects.reload(row), folder, name, move)
        const now = entries.find(objects.reload(move.target), name)?.row
        if (now?.inode !== row.inode || shownKey(now) !== shownKey(row)) this.changes.drop(folder, name)
      }
      // The kernel assumes that a folder's views move with it. But the target's store may know of other branches or
      // aliases, and so have other views. The kernel must forget the names of those that differ.
      const after = this.viewsAt(move.target, position.name)
      for (const name of new Set([...before.keys(), ...after.keys()]))
        if (before.get(name) !== after.get(name)) this.changes.drop(objects.reload(move.target), name)
      this.moves.put(key, { ...move, after: position.name })
      if (++done === limit) break
    }
    if (done > 0) return done
    this.moves.delete(key)
    if (source && move.journey) migrator.emigrate(source, move.journey)
    else if (source?.local && !objects.hasChildren(source)) tree.erase(source)
    return 0
  }

  /** Deals with the next object of the share. */
  private advanceCopy(key: string, move: ShareCopy): void {
    const { objects, entries, shareCopier } = this.replica
    const [row] = objects.all(storeKey(move.share), move.after, 1)
    if (row) this.moves.put(key, { ...move, after: keyOf(row) })
    else this.moves.delete(key)
    if (row && move.phase === 'shared') shareCopier.copy(row, move.seed, move.known)
    if (row && move.phase === 'local' && move.known) this.dropIfElsewhere(row, move.seed)
    const folder = row?.slot && move.phase === 'local' && objects.get(copyRef(row.slot.parent, move.seed))
    if (!folder) return
    // The names of branches, and of several objects that claim one name, depend on ids, which differ in the copy.
    const inSlot = entries.at(row.store, row.slot)
    for (const { name } of inSlot.length > 1 ? inSlot : []) this.changes.drop(folder, name)
    if (row.local) this.carry(row, folder, entries.unusedName(folder, entries.knownName(row)), move)
  }

  /**
   * A share's copy has no migrations, so another of an object's concurrent moves may win there. If the object is not
   * where the kernel expects it, the kernel must forget both the expected name and the real one.
   */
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

  /** The inodes of the views of conflicts at a slot, by their names. */
  private viewsAt({ store, id }: Ref, name: Name): Map<Name, number> {
    const views = this.replica.entries.at(store, { parent: id, name }).filter(({ branch }) => branch)
    return new Map(views.map((view) => [view.name, inodeOf(view)]))
  }
}

function shownKey({ shown }: Row): string | undefined {
  return shown && bodyKey(shown.body)
}
