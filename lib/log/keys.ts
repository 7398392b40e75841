import { sortable, type Table } from '../db/database.js'
import type { ObjectId, StoreNumber } from '../model/ids.js'

/** Names an object in one of the stores on this device. */
export interface Ref {
  readonly store: StoreNumber
  readonly id: ObjectId
}

const storeKeys: string[] = []

/** Keys that were made lately. V8 keeps the hash of a string, so reusing one makes lookups in a Map faster. */
const recentKeys = new Map<ObjectId, { readonly store: StoreNumber; readonly key: string }>()

const RECENT_KEYS = 1024

export function storeKey(store: number): string {
  return (storeKeys[store] ??= store.toString(16).padStart(4, '0'))
}

export function keyOf({ store, id }: Ref): string {
  const known = recentKeys.get(id)
  if (known?.store === store) return known.key
  if (recentKeys.size >= RECENT_KEYS) recentKeys.clear()
  const key = storeKey(store) + id
  recentKeys.set(id, { store, key })
  return key
}

export function refOf(key: string): Ref {
  return { store: parseInt(key.slice(0, 4), 16) as StoreNumber, id: key.slice(4, 36) as ObjectId }
}

export function sequenceKey(store: StoreNumber, sequence: number): string {
  return storeKey(store) + sortable(sequence)
}

/** A page of a table that is keyed by `sequenceKey`. */
export function entriesAfter<Entry>(
  table: Table<Entry>,
  store: StoreNumber,
  sequence: number,
  limit: number,
): Entry[] {
  return table
    .range({ prefix: storeKey(store), after: sequenceKey(store, sequence), limit })
    .map(([, entry]) => entry)
}

/** Deletes some of the keys with a prefix. Returns whether there were any. */
export function deleteSome(table: Table<unknown>, prefix: string, limit: number): boolean {
  const entries = table.range({ prefix, limit })
  for (const [key] of entries) table.delete(key)
  return entries.length > 0
}

export function sameRef(a: Ref, b: Ref): boolean {
  return a.store === b.store && a.id === b.id
}
