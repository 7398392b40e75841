import type { Log } from '../base/environment.js'
import { CachedTable, checkKey } from './cached-table.js'
import type { Change } from './changes.js'
import type { Database, Layout, Table } from './database.js'
import { OPEN, type Pending } from './layer.js'
import type { Overlay } from './overlay.js'
import type { WritePath } from './write-path.js'

/** One put or delete of the open transaction, with what it replaced. */
interface Write {
  readonly table: CachedTable
  readonly change: Pending
  readonly value: unknown
  readonly encoded: Buffer | undefined
  /** Undefined if the key was not pending. */
  readonly sequence: number | undefined
}

/** Tables and transactions. A change shows at once, and is taken back if it is not journaled. */
export class JournaledDatabase implements Database {
  private readonly tables = new Map<string, CachedTable>()
  private depth = 0
  private prepared = false
  private undos: (Write | (() => void))[] = []
  private effects: (() => void)[] = []
  private overdue: (() => void) | undefined

  constructor(
    private readonly overlay: Overlay,
    private readonly writePath: WritePath,
    private readonly log: Log,
  ) {}

  table<Value>(name: string, layout?: Layout<Value>): Table<Value> {
    if (!/^[ -~]{1,100}$/.test(name)) throw new RangeError(`A table's name must be short ASCII: ${name}`)
    const table = this.tables.get(name) ?? new CachedTable(this.overlay.layer(name), layout)
    this.tables.set(name, table)
    return {
      get: (key) => table.get(key) as Value | undefined,
      put: (key, value) => this.write(table, key, value),
      delete: (key) => this.write(table, key, undefined),
      range: (range) => table.range(range) as [string, Value][],
    }
  }

  transact<Result>(change: () => Result): Result {
    if (this.overdue && this.depth === 0) this.runOverdue(this.overdue)
    const undoCount = this.undos.length
    const effectCount = this.effects.length
    let result: Result
    this.depth++
    try {
      result = change()
      if (this.depth === 1 && this.prepared) this.commit()
    } catch (error) {
      for (const undo of this.undos.splice(undoCount).reverse()) this.undo(undo)
      this.effects.length = effectCount
      throw error
    } finally {
      if (--this.depth === 0) this.prepared = false
    }
    if (this.depth === 0) {
      const { effects } = this
      if (this.undos.length > 0) this.undos = []
      if (effects.length > 0) this.effects = []
      for (const effect of effects) this.guard(effect)
    }
    return result
  }

  beforeNextTransaction(step: () => void): void {
    this.overdue = step
  }

  afterCommit(effect: () => void): void {
    if (this.depth > 0) this.effects.push(effect)
    else this.guard(effect)
  }

  onRollback(undo: () => void): void {
    if (this.depth > 0) this.undos.push(undo)
  }

  durable(): Promise<void> {
    // Inside a transaction, let it end first so that it is covered.
    if (this.depth > 0) return Promise.resolve().then(() => this.writePath.durable())
    return this.writePath.durable()
  }

  backpressure(): Promise<void> | undefined {
    return this.writePath.backpressure()
  }

  private runOverdue(step: () => void): void {
    this.overdue = undefined
    try {
      step()
    } catch (error) {
      this.overdue = step
      throw error
    }
  }

  private write(table: CachedTable, key: string, value: unknown): void {
    if (this.depth === 0) throw new Error('A table can be changed only inside a transaction')
    if (!this.prepared) this.writePath.prepare()
    this.prepared = true
    const { layer } = table
    const known = layer.pending.get(key)
    if (!known) checkKey(key)
    const change = known ?? layer.add(key)
    this.undos.push({
      table,
      change,
      value: change.value,
      encoded: change.encoded,
      sequence: known?.sequence,
    })
    layer.set(change, value, undefined, OPEN)
  }

  /** Only the last value of a key is encoded. */
  private commit(): void {
    const sequence = this.writePath.nextSequence
    const changes: Change[] = []
    let newKeys = 0
    for (const write of this.undos) {
      if (typeof write === 'function' || write.change.sequence !== OPEN) continue
      const { table, change } = write
      change.encoded = change.value === undefined ? undefined : table.encode(change.value)
      change.sequence = sequence
      changes.push({ prefix: table.layer.prefix, key: change.key, value: change.encoded })
      if (write.sequence === undefined) newKeys++
    }
    if (changes.length > 0) this.writePath.commit(changes, newKeys)
  }

  private undo(undo: Write | (() => void)): void {
    if (typeof undo === 'function') return this.guard(undo)
    const { table, change, value, encoded, sequence } = undo
    if (sequence === undefined) table.layer.remove(change)
    else table.layer.set(change, value, encoded, sequence)
  }

  private guard(listener: () => void): void {
    try {
      listener()
    } catch (error) {
      this.log.warn('A listener to a transaction failed', error)
    }
  }
}
