import { scan, type Table } from '../db/database.js'
import type { Context } from '../log/context.js'
import { deleteSome, storeKey, type Ref } from '../log/keys.js'
import { bodyKey } from '../model/branches.js'
import type { Content } from '../model/content.js'
import { ROOT, type Hash, type ObjectId, type StoreNumber } from '../model/ids.js'
import type { Dot } from '../model/version-vector.js'

/** One version of a file, as far as keeping it is concerned. Without a dot, any version of the file stands for it. */
export interface BodyVersion {
  readonly dot?: Dot
  readonly value: { readonly content: Content }
}

/** An entry of the table. `id` and `dot` name the latest version for which the content was added. */
export interface KeptEntry extends Ref {
  readonly content: Content
  readonly dot?: Dot
}

type Stored = [id: ObjectId, dot: Dot | undefined, owed: boolean]

/**
 * The content that this device must keep, because it may have the last copy. The key is the content itself, so an
 * entry outlives the renaming, deleting or aliasing of its file. Each store has its own entries, since a member of
 * one store cannot serve another.
 *
 * Content is added when this device writes it, or promises a peer to keep it. It is released on another device's
 * receipt, when its versions leave history, or by `--force`. Change the table only inside a transaction.
 */
export class KeptContent {
  private readonly table: Table<Stored>

  constructor(private readonly context: Context) {
    this.table = context.database.table('kept')
  }

  has(store: StoreNumber, content: Content): boolean {
    return content.size > 0 && !!this.table.get(keyFor(store, content))
  }

  /**
   * Whether this device owes the content to the store's other members, who may have no copy. That is so if one of them
   * dropped its copy on this device's receipt, or if none gave a receipt when the user left. Such content moves to a
   * private folder before the store is cleared.
   */
  isOwed(store: StoreNumber, content: Content): boolean {
    return this.table.get(keyFor(store, content))?.[2] ?? false
  }

  add({ store, id }: Ref, { dot, value: { content } }: BodyVersion, { owed = false } = {}): void {
    if (content.size === 0) return
    this.context.contents.protect(content)
    this.table.put(keyFor(store, content), [id, dot, owed || this.isOwed(store, content)])
  }

  release(store: StoreNumber, content: Content): void {
    if (this.has(store, content)) this.table.delete(keyFor(store, content))
  }

  /**
   * The object's version with this content has been taken back or forgotten. Another file may have the same bytes, so the entry
   * stays, under the id of the store's root. It then lasts only as long as some object needs the content.
   */
  disown({ store, id }: Ref, content: Content): void {
    const [owner, , owed = false] = this.table.get(keyFor(store, content)) ?? []
    if (owner === id) this.table.put(keyFor(store, content), [ROOT, undefined, owed])
  }

  *entries(): Generator<KeptEntry> {
    for (const [key, [id, dot]] of scan(this.table)) {
      const [store = '', hash, size, depth] = key.split('.')
      const content = { hash: hash as Hash, size: Number(size), depth: Number(depth) }
      yield { store: parseInt(store, 16) as StoreNumber, id, dot, content }
    }
  }

  /** Deletes some of a store's entries. Returns whether there were any. */
  clearSome(store: StoreNumber, limit: number): boolean {
    return deleteSome(this.table, storeKey(store), limit)
  }
}

function keyFor(store: StoreNumber, content: Content): string {
  return `${storeKey(store)}.${bodyKey({ content })}`
}
