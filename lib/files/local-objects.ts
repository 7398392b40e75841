import type { Job } from '../base/jobs.js'
import type { Table } from '../db/database.js'
import { keyOf, refOf } from '../log/keys.js'
import type { Store } from '../log/stores.js'
import { bodyKey, extendedOf, type SeenBody } from '../model/branches.js'
import { kindOf } from '../model/ids.js'
import { samePosition, type Body, type Position } from '../model/object.js'
import { trashedPlace } from '../model/places.js'
import type { Changes } from '../tree/author.js'
import { placeOf } from '../tree/editor.js'
import { isHeld, lackingBranches, withHolding } from '../tree/holding.js'
import type { Replica } from '../tree/replica.js'
import { amended, inConflict, isFolder, type FormerIdentity, type Row } from '../tree/rows.js'
import type { AtomicSave } from './atomic-save.js'
import type { Ignores } from './ignores.js'
import type { KernelChanges } from './kernel-changes.js'
import { GRACE_MS } from './new-file-batch.js'
import { modifiedOf, permissionsOf, type Nodes } from './nodes.js'
import type { Publisher } from './publisher.js'

const STEP = 64

/** Every file begins local. This class publishes those that no rule covers, and withdraws what moves under one. */
export class LocalObjects {
  readonly job: Job
  /** Local objects in shared folders: all that a change of rules could set free. */
  private readonly candidates: Table<true>
  private readonly due = new Set<string>()
  /** How far the present pass over all candidates has come. Each run begins with one. */
  private sweptTo: string | undefined = ''

  constructor(
    private readonly replica: Replica,
    private readonly nodes: Nodes,
    private readonly changes: KernelChanges,
    private readonly ignores: Ignores,
    private readonly atomicSave: AtomicSave,
    publisher: Publisher,
  ) {
    this.candidates = replica.tables.publishable
    this.job = replica.jobs.addResumable('publish new files', () => this.step())
    publisher.share = (row, body) => this.publishWith(row, body)
    publisher.published.on((row) => this.consider(row))
    replica.feed.on((before, after) => {
      const folder = after?.slot && before?.slot && kindOf(after.id) === 'folder'
      if (folder && !samePosition(before.slot, after.slot)) this.sweep()
    })
    ignores.changed.on(() => this.sweep())
  }

  /** Call when a local object has been made, moved or written. */
  consider(row: Row): void {
    if (!row.local || row.local.special || this.replica.objects.parentOf(row)?.local) return
    const key = keyOf(row)
    if (!this.candidates.get(key)) this.candidates.put(key, true)
    this.due.add(key)
    this.job.wake(GRACE_MS)
  }

  /** Publishes a local object in this transaction, unless a rule covers it. */
  replicateNow(row: Row): void {
    this.consider(row)
    if (this.isFree(row)) this.publish(row)
  }

  /** Whether a local object is only waiting to be published. */
  isNew(row: Row): boolean {
    const folder = this.replica.objects.parentOf(row)
    return !!folder && !row.local?.special && !this.ignores.covers(folder, placeOf(row).name, isFolder(row))
  }

  /** Some of those. */
  sample(limit: number): Row[] {
    const rows = [...this.due].slice(0, limit).flatMap((key) => this.replica.objects.get(refOf(key)) ?? [])
    return rows.filter((row) => this.isNew(row))
  }

  identityOf(row: Row): FormerIdentity {
    const seen = this.nodes.seenOf(row)
    return { id: row.id, place: placeOf(row), at: row.slot as Position, bytes: seen && bodyKey(seen.body) }
  }

  /** Whether moving a shared object there takes it from the other devices. */
  withdraws(row: Row, folder: Row, name: Position['name']): boolean {
    if (row.local) return false
    if (folder.local) return true
    const from = this.replica.objects.parentOf(row) as Row
    return (
      this.ignores.covers(folder, name, isFolder(row)) &&
      !this.ignores.covers(from, placeOf(row).name, isFolder(row))
    )
  }

  /** Only what is here whole, in one version, can become local without loss. */
  canWithdraw(top: Row): boolean {
    for (const row of this.replica.objects.subtree(top)) {
      if (kindOf(row.id) === 'anchor' || row.presence === 'expelled') return false
      if (inConflict(row) || lackingBranches(row).length > 0) return false
    }
    return true
  }

  /** Deletes an object from its store, and leaves a local twin with its inode. Not what a folder holds. */
  withdraw(row: Row, folder: Row, name: Position['name'], was: FormerIdentity | undefined): Row {
    const { objects, author, editor, tree, rows } = this.replica
    const kind = kindOf(row.id)
    const shown = this.nodes.seenOf(row)
    const left = rows.put(amended(row, { inode: objects.newInode(), presence: undefined }))
    if (!row.local) {
      author.write(left, {
        place: trashedPlace(placeOf(row), objects.positionOf(row) as Position, shown?.dots ?? []),
      })
    } else if (kind !== 'folder') tree.erase(left)
    const here = folder.store === row.store
    const local = { special: row.local?.special, was: kind === 'file' && here ? was : undefined }
    const parts = this.partsOf(amended(here ? row : withHolding(row, { held: [] }), { shown }))
    const twin = editor.create(kind, folder, name, parts, { local, inode: row.inode })
    this.consider(twin)
    return twin
  }

  /** All of an object but its place, for a new one to start from. */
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
      if (row?.local && this.isFree(row)) this.publish(row)
    }
    return this.due.size > 0 || this.sweptTo !== undefined
  }

  private isFree(row: Row): boolean {
    // A new file that is still being written would reach the others empty.
    if (this.nodes.byInode(row.inode)?.edit && row.shown?.body.content.size === 0) return false
    return this.mayBeShared(row)
  }

  private mayBeShared(row: Row): boolean {
    const folder = this.replica.objects.parentOf(row)
    if (!folder || !row.slot || !this.replica.stores.mayWrite(row.store)) return false
    return !this.ignores.covers(folder, row.slot.name, kindOf(row.id) === 'folder')
  }

  /** Gives what the file then shows. `body` is here whole. */
  private publishWith(row: Row, body: Body): SeenBody | undefined {
    if (!row.local || row.local.was || !this.mayBeShared(row)) return undefined
    const { objects } = this.replica
    if (objects.candidates(row.store, row.slot as Position).length > 1) return undefined
    // Alone at its name, it shows what the kernel has already.
    this.changes.serve('all', () =>
      this.publish(amended(withHolding(row, { held: [bodyKey(body)] }), { shown: { dots: [], body } })),
    )
    return objects.reload(row).shown
  }

  private publish(row: Row): void {
    const { objects, author, log, stores, rows } = this.replica
    const slot = row.slot as Position
    const was = row.local?.was
    if (was && this.atomicSave.canReinstate(row, was)) {
      this.atomicSave.reinstate(row, was)
      return
    }
    const madeAfter = log.length(stores.get(row.store) as Store)
    const shared = author.write(
      amended(row, { state: {}, local: undefined, madeAfter }),
      { ...this.partsOf(row), place: { ...slot, moves: 0, born: true } },
      row.ctime,
    )
    if (objects.candidates(row.store, slot).length > 1) rows.markContested(row.store, slot)
    if (kindOf(row.id) === 'folder') for (const child of objects.children(shared)) this.consider(child)
  }
}
