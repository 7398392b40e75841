import { kindOf, type Name } from '../model/ids.js'
import type { Replica } from '../replica/replica.js'
import { keyOf, refOf, type Ref, type Row } from '../replica/rows.js'
import type { Worker } from '../replica/worker.js'
import type { Table } from '../storage/database.js'
import type { KernelChanges } from './kernel-changes.js'
import type { Locals } from './locals.js'

/** The rest of one folder's entries have yet to follow it. */
interface Job {
  readonly target: Ref
  readonly after?: string
}

const STEP = 128

/**
 * Carries out a rename that changes every object beneath a folder. It goes in bounded steps that resume after a
 * crash, and file operations wait meanwhile, so programs see one atomic rename.
 */
export class Relocator {
  busy: Promise<void> | undefined
  private readonly jobs: Table<Job>
  private readonly worker: Worker

  constructor(
    private readonly replica: Replica,
    private readonly locals: Locals,
    changes: KernelChanges,
  ) {
    this.jobs = replica.database.table('relocations')
    this.worker = replica.worker('finish moving a folder', () => changes.serve('all', () => this.step()))
  }

  /** Inside a transaction: moves the object itself. What it holds follows in `finish`. */
  carry(row: Row, folder: Row, name: Name): void {
    if (row.local) {
      this.replica.editor.move(row, { parent: folder.id, name })
      return
    }
    const { store, id } = this.locals.withdraw(row, folder, name, this.locals.formerOf(row))
    if (kindOf(row.id) === 'folder') this.jobs.put(keyOf(row), { target: { store, id } })
  }

  finish(): Promise<void> | undefined {
    if (this.jobs.range({ limit: 1 }).length === 0) return undefined
    const done = this.worker.drain()
    const ended = (): void => (this.busy = undefined)
    this.busy = done.then(ended, ended)
    return done
  }

  private step(): boolean {
    const { objects, entries } = this.replica
    const [entry] = this.jobs.range({ limit: 1 })
    if (!entry) return false
    const [key, job] = entry
    const source = objects.reload(refOf(key))
    let left = STEP
    for (const [position, ids] of objects.get(job.target) ? objects.slotsIn(source, job.after) : []) {
      const named = ids.map((id) => {
        const row = objects.reload({ store: source.store, id })
        return { row, name: entries.nameOf(row) as Name }
      })
      for (const { row, name } of named) this.carry(objects.reload(row), objects.reload(job.target), name)
      if (--left === 0) {
        this.jobs.put(key, { ...job, after: position.name })
        return true
      }
    }
    this.jobs.delete(key)
    return true
  }
}
