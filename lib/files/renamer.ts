import { must } from '../base/assert.js'
import { FileError } from '../base/errors.js'
import { sameRef } from '../log/keys.js'
import { ROOT_STORE } from '../log/stores.js'
import { bodyKey, type Branch } from '../model/branches.js'
import { kindOf, type Name } from '../model/ids.js'
import type { Collector } from '../sync/collector/collector.js'
import type { Entry } from '../tree/entries.js'
import type { Uses } from '../tree/replica.js'
import { isFolder, isHeld, lackingBranches, type Row } from '../tree/rows.js'
import type { Eventually, Location } from './file-system.js'
import { inodeOf } from './nodes.js'
import type { Vfs } from './vfs.js'

const FETCH_STEP = 64

/** Decides what a rename means: a move, a migration, a save, the end of a conflict, or a withdrawal from the other devices. */
export class Renamer {
  constructor(
    private readonly replica: Uses<'objects' | 'entries' | 'editor'>,
    private readonly vfs: Pick<
      Vfs,
      'nodes' | 'changes' | 'edits' | 'publisher' | 'folders' | 'ignores' | 'localObjects' | 'saves' | 'mover'
    >,
    private readonly collector: Pick<Collector, 'fetchWhole'>,
  ) {}

  rename(from: Location, to: Location, replace: boolean): Eventually<void> {
    const { folders, mover } = this.vfs
    const { row, branch } = folders.existing(from)
    const [origin, folder] = [folders.writable(from.parent), folders.writable(to.parent)]
    // A view may replace its file only once its content is here. Otherwise a readable file would become unreadable.
    const target = branch && !isHeld(row, branch.version.value) && folders.occupant(folder, to.name)
    if (target && replace && sameRef(target.row, row)) {
      const seen = this.fingerprint(to)
      return this.collector
        .fetchWhole(row, branch.key)
        .then(() => this.renameNow(from, to, this.fingerprint(to) === seen))
    }
    const leavesShare = origin.store !== folder.store && origin.store !== ROOT_STORE
    const waits = origin.store === folder.store ? [] : this.finishSavesBeneath(row, folder)
    if (leavesShare && (isFolder(row) || !mover.canCarry(row))) waits.push(this.fetchBeneath(row))
    if (waits.length === 0) return this.renameNow(from, to, replace)
    // If something else arrives at the target during the wait, the user has not chosen to replace it.
    const seen = this.fingerprint(to)
    return Promise.all(waits).then(() => this.renameNow(from, to, replace && this.fingerprint(to) === seen))
  }

  /** Brings every file beneath a folder here whole, or rejects. */
  async fetchBeneath(top: Row): Promise<void> {
    const fetching: Promise<void>[] = []
    let steps = 0
    for (const row of this.replica.objects.subtree(top)) {
      if (lackingBranches(row).length > 0) fetching.push(this.collector.fetchWhole(row))
      if (++steps % FETCH_STEP > 0) continue
      await Promise.all([...fetching.splice(0), this.replica.env.clock.pause()])
    }
    await Promise.all(fetching)
  }

  /**
   * A user may clear a secret from a file and then move the file into a share. If the change is still a draft, the
   * share's members would get the old content. So finished saves are published before a move between stores, and
   * changes to files that are still open are too if the target is a share.
   */
  private finishSavesBeneath(top: Row, target: Row): Promise<void>[] {
    const { edits, nodes, publisher } = this.vfs
    return [...edits.pending].flatMap((node) => {
      const row = nodes.rowOf(node)
      const moves = row && this.replica.objects.isWithin(row, top)
      const replaces = node.base.body.content.size > 0 && !node.edit?.rewrite
      if (moves && replaces && target.store !== ROOT_STORE) return publisher.publish(node)
      return (moves ? publisher.finishSave(node) : undefined) ?? []
    })
  }

  /** A value that changes when a name comes to lead to another file or other bytes. */
  private fingerprint(at: Location): string | undefined {
    const entry = this.vfs.folders.occupant(this.vfs.folders.writable(at.parent), at.name)
    return entry && `${inodeOf(entry)} ${entry.row.shown ? bodyKey(entry.row.shown.body) : ''}`
  }

  private renameNow(from: Location, to: Location, replace: boolean): Eventually<void> {
    const { folders, nodes, changes, ignores, saves, mover } = this.vfs
    const { objects, editor } = this.replica
    const node = nodes.byInode(inodeOf(folders.existing(from)))
    const movesSubtree = changes.serve([from, to], () => {
      const [origin, folder] = [folders.writable(from.parent), folders.writable(to.parent)]
      const source = folders.existing(from)
      const target = folders.occupant(folder, to.name)
      if (target && !replace) throw new FileError('EEXIST')
      if (target && inodeOf(target) === inodeOf(source)) return false
      const moving = isFolder(source.row) ? 'folder' : 'file'
      if (moving === 'folder' && objects.isWithin(folder, source.row)) throw new FileError('EINVAL')
      if (moving === 'folder' && to.parent !== from.parent) folders.checkDepth(folder)
      if (target) folders.checkRemovable(target, moving)
      if (target?.branch) throw new FileError('EACCES')

      const isReplicated = !source.row.local || !ignores.covers(folder, to.name, moving === 'folder')
      let movesSubtree = false
      if (source.branch) this.moveView(source.row, source.branch, folder, to, target)
      else if (!target || !saves.renameOver(source.row, target.row)) {
        movesSubtree = this.move(source.row, folder, to.name, target)
      }
      editor.touch(origin, isReplicated)
      if (to.parent !== from.parent) editor.touch(folder, isReplicated)
      return movesSubtree
    })
    const correct = (): void => {
      changes.correct(from, undefined)
      changes.correct(to, node)
    }
    const finishing = movesSubtree ? mover.finish() : undefined
    if (!finishing) return correct()
    return finishing.then(correct, (error: unknown) => {
      // The kernel takes a failed rename to have changed nothing, but the folder itself has moved.
      changes.correct(from, node)
      changes.correct(to, undefined)
      throw error
    })
  }

  /** Returns whether the `SubtreeMover` has work to finish. */
  private move(source: Row, folder: Row, name: Name, target: Entry | undefined): boolean {
    const { localObjects, mover, saves, folders, ignores } = this.vfs
    const { objects, editor } = this.replica
    const withdraws = localObjects.withdraws(source, folder, name)
    const migrates = source.store !== folder.store
    // Shares do not nest, so a folder that holds one cannot enter a share or become ignored. The error is not EXDEV,
    // because `mv` would then copy the shared files and delete them for everyone.
    if ((withdraws || migrates) && objects.holdsAnchor(source)) throw new FileError('EPERM')
    if (migrates && !mover.canCarry(source)) throw new FileError('EXDEV')
    // A folder that has migrated also shows in its old store until concurrent changes have been carried over. Moving
    // one of its two copies into the other would put the folder inside itself.
    const copyInOtherStore = migrates && objects.get({ store: folder.store, id: source.id })
    if (copyInOtherStore && objects.isWithin(folder, copyInOtherStore)) throw new FileError('EXDEV')
    // On EXDEV `mv` copies and deletes, as it does between two disks. The copying fetches what is missing.
    if (withdraws && !localObjects.canWithdraw(source)) throw new FileError('EXDEV')
    const scratch = saves.isScratch(source, name)
    if (target) folders.removeEntry(target)
    saves.leaving(objects.reload(source), 'renamed')
    if (withdraws || migrates) {
      const leaving = editor.prepareToLeave(objects.reload(source))
      mover.carry(leaving, objects.reload(folder), name, { known: true, withdraw: withdraws })
      return true
    }
    const moved = editor.move(objects.reload(source), { parent: folder.id, name })
    localObjects.consider(moved)
    saves.moved(moved)
    if (scratch && !ignores.covers(objects.reload(folder), name, false)) saves.arrived(moved)
    return false
  }

  /** A view that is renamed over its own file replaces the branch shown there. Anywhere else it becomes a file. */
  private moveView(row: Row, branch: Branch, folder: Row, to: Location, target: Entry | undefined): void {
    const { nodes, edits, folders, localObjects } = this.vfs
    const { objects, editor, entries } = this.replica
    const view = nodes.byInode(inodeOf({ row, branch }))
    if (target && sameRef(target.row, row)) {
      // If the name still shows an older version, the user has not seen the main branch, and it must not be dropped.
      const main = must(entries.mainBranch(row), 'a file with a view has branches')
      const seen = nodes.seenOf(row)
      edits.unlink(row.inode)
      editor.settleBranches(row, branch, seen && bodyKey(seen.body) === main.key ? [main] : [])
    } else {
      if (folder.store !== row.store || !isHeld(row, branch.version.value)) throw new FileError('EXDEV')
      if (target) folders.removeEntry(target)
      const copy = editor.create(kindOf(row.id), folder, to.name, editor.copyOf(row, branch), { local: {} })
      localObjects.replicateNow(copy)
      editor.discardBranch(objects.reload(row), branch)
    }
    if (view) nodes.retire(view, 'replaced')
  }
}
