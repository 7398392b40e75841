import { must } from '../base/assert.js'
import type { Job } from '../base/jobs.js'
import type { Table } from '../db/database.js'
import { keyOf, refOf } from '../log/keys.js'
import { bodyKey, extendedOf, type SeenBody } from '../model/branches.js'
import { kindOf, type Name } from '../model/ids.js'
import { samePosition, type Body } from '../model/object.js'
import { trashedPlace } from '../model/places.js'
import type { Changes } from '../tree/author.js'
import { placeOf } from '../tree/editor.js'
import type { Uses } from '../tree/replica.js'
import {
  amended,
  inConflict,
  isFolder,
  isHeld,
  lackingBranches,
  withHolding,
  type FormerIdentity,
  type Row,
} from '../tree/rows.js'
import type { Ignores } from './ignores.js'
import type { KernelChanges } from './kernel-changes.js'
import { modifiedOf, permissionsOf, slotOf, type Nodes } from './nodes.js'
import type { AtomicSave } from './saves.js'

type Parts = Uses<'objects' | 'rows' | 'feed' | 'stores' | 'tree' | 'log' | 'author' | 'editor'>

/** The grace period of a new file. A scratch file that is renamed or deleted within it never reaches other devices. */
export const GRACE_MS = 15
const STEP = 64

/**
 * Looks after local-only objects, which no other device knows of. Every new file starts as one. This class replicates
 * those that no ignore rule covers, and withdraws a replicated object that is moved to where a rule covers it.
 */
export class LocalObjects {
  readonly job: Job
  /** The local-only objects in replicated folders. A change of rules could cause any of these to be replicated. */
  private readonly candidates: Table<true>
  /** The candidates that are to be looked at next. */
  private readonly due = new Set<string>()
  /** How far the sweep over all candidates has come, or undefined if there is none. The daemon starts with one. */
  private sweptTo: string | undefined = ''

  constructor(
    private readonly replica: Parts,
    private readonly nodes: Nodes,
    private readonly changes: KernelChanges,
    private readonly ignores: Ignores,
    private readonly atomicSave: AtomicSave,
  ) {
    this.candidates = replica.objects.tables.localCandidates
    this.job = replica.jobs.addResumable('publish new files', () => this.step())
    replica.feed.on((before, after) => {
      const folder = after?.slot && before?.slot && kindOf(after.id) === 'folder'
      if (folder && !samePosition(before.slot, after.slot)) this.sweep()
    })
    ignores.changed.on(() => this.sweep())
  }

  /** Call when an object has been made, moved or written. If it is local-only, it is looked at after the grace period. */
  consider(row: Row): void {
    if (!row.local || row.local.special || this.replica.objects.parentOf(row)?.local) return
    const key = keyOf(row)
    if (!this.candidates.get(key)) this.candidates.put(key, true)
    this.due.add(key)
    this.job.wake(GRACE_MS)
  }

  /** Replicates a local-only object in this transaction, unless a rule covers it. */
  replicateNow(row: Row): void {
    this.consider(row)
    if (this.isReady(row)) this.replicate(row)
  }

  /**
   * A shortcut for a new file whose draft has just been sealed: replicates it in this transaction, with `body` as its
   * first version, and returns what it then shows. `body` must be here whole. This does nothing and returns undefined
   * if the file may not be replicated, shares its slot, or is to take over another file's identity.
   */
  replicateWith(row: Row, body: Body): SeenBody | undefined {
    if (!row.local || row.local.was || !this.mayReplicate(row)) return undefined
    const { objects } = this.replica
    if (objects.candidates(row.store, slotOf(row)).length > 1) return undefined
    // The file is alone at its name and keeps its bytes, so the kernel need not be told of anything.
    const filled = amended(withHolding(row, { held: [bodyKey(body)] }), { shown: { dots: [], body } })
    this.changes.serve('all', () => this.replicate(filled))
    return objects.reload(row).shown
  }

  /** Whether a local-only object is only waiting to be replicated, and is not ignored. */
  isNew(row: Row): boolean {
    const folder = this.replica.objects.parentOf(row)
    return !!folder && !row.local?.special && !this.ignores.covers(folder, placeOf(row).name, isFolder(row))
  }

  /** Some of the objects that are waiting to be replicated. */
  sample(limit: number): Row[] {
    const rows = [...this.due].slice(0, limit).flatMap((key) => this.replica.objects.get(refOf(key)) ?? [])
    return rows.filter((row) => this.isNew(row))
  }

  identityOf(row: Row): FormerIdentity {
    const seen = this.nodes.seenOf(row)
    return { id: row.id, place: placeOf(row), at: slotOf(row), bytes: seen && bodyKey(seen.body) }
  }

  /** Whether moving an object there makes it ignored, and so takes it from the other devices. */
  withdraws(row: Row, folder: Row, name: Name): boolean {
    if (row.local) return false
    if (folder.local) return true
    const from = must(this.replica.objects.parentOf(row), 'what is renamed has a parent')
    return (
      this.ignores.covers(folder, name, isFolder(row)) &&
      !this.ignores.covers(from, placeOf(row).name, isFolder(row))
    )
  }

  /** An object can become local-only without loss only if all beneath it is here whole, and has no conflict. */
  canWithdraw(top: Row): boolean {
    for (const row of this.replica.objects.subtree(top)) {
      if (kindOf(row.id) === 'anchor' || row.presence === 'expelled') return false
      if (inConflict(row) || lackingBranches(row).length > 0) return false
    }
    return true
  }

  /** Deletes an object from its store, and returns a local-only copy with its inode. A folder's entries are not moved. */
  withdraw(row: Row, folder: Row, name: Name, was: FormerIdentity | undefined): Row {
    const { objects, author, editor, tree, rows } = this.replica
    const kind = kindOf(row.id)
    const shown = this.nodes.seenOf(row)
    const left = rows.put(amended(row, { inode: objects.newInode(), presence: undefined }))
    if (!row.local) {
      author.write(left, { place: trashedPlace(placeOf(row), objects.position(row), shown?.dots ?? []) })
    } else if (kind !== 'folder') tree.erase(left)
    const here = folder.store === row.store
    const local = { special: row.local?.special, was: kind === 'file' && here ? was : undefined }
    const parts = this.partsOf(amended(here ? row : withHolding(row, { held: [] }), { shown }))
    const copy = editor.create(kind, folder, name, parts, { local, inode: row.inode })
    this.consider(copy)
    return copy
  }

  /** An object's content and attributes, for a new object to start from. */
  partsOf(row: Row): Omit<Changes, 'place'> {
    const [mtime, extended] = [modifiedOf(row), extendedOf(row.state)]
    const value = row.shown && { ...row.shown.body, mtime }
    return {
      mode: permissionsOf(row),
      extended: extended.length > 0 ? extended : undefined,
      body: value && { value, follows: [], whole: isHeld(row, value) },
      touch: value ? undefined : { mtime },
    }
  }

  private sweep(): void {
    this.sweptTo = ''
    this.job.wake(GRACE_MS)
  }

  private step(): boolean {
    if (this.due.size === 0 && this.sweptTo !== undefined) {
      const keys = this.candidates
        .range({ after: this.sweptTo || undefined, limit: STEP })
        .map(([key]) => key)
      for (const key of keys) this.due.add(key)
      this.sweptTo = keys.at(-1)
    }
    let left = STEP
    for (const key of this.due) {
      if (left-- === 0) break
      this.due.delete(key)
      this.replica.database.onRollback(() => this.due.add(key))
      const row = this.replica.objects.get(refOf(key))
      if (row?.local && this.isReady(row)) this.replicate(row)
    }
    return this.due.size > 0 || this.sweptTo !== undefined
  }

  private isReady(row: Row): boolean {
    // A new file that is still being written would reach the others empty.
    if (this.nodes.byInode(row.inode)?.edit && row.shown?.body.content.size === 0) return false
    return this.mayReplicate(row)
  }

  private mayReplicate(row: Row): boolean {
    const folder = this.replica.objects.parentOf(row)
    if (!folder || !row.slot || !this.replica.stores.mayWrite(row.store)) return false
    return !this.ignores.covers(folder, row.slot.name, kindOf(row.id) === 'folder')
  }

  private replicate(row: Row): void {
    const { objects, author, log, stores, rows } = this.replica
    const slot = slotOf(row)
    const was = row.local?.was
    if (was && this.atomicSave.canReinstate(row, was)) return this.atomicSave.reinstate(row, was)
    const madeAfter = log.length(stores.latest({ number: row.store }))
    const replicated = author.write(
      amended(row, { state: {}, local: undefined, madeAfter }),
      { ...this.partsOf(row), place: { ...slot, moves: 0, born: true } },
      row.ctime,
    )
    if (objects.candidates(row.store, slot).length > 1) rows.markContested(row.store, slot)
    if (kindOf(row.id) === 'folder') for (const child of objects.children(replicated)) this.consider(child)
  }
}
