import sortedBtree from 'sorted-btree'

const BTree = sortedBtree.default

export type SortedMap<Key, Value> = InstanceType<typeof BTree<Key, Value>>

export function sortedMap<Key extends string | number, Value>(): SortedMap<Key, Value> {
  return new BTree<Key, Value>(undefined, (a, b) => (a < b ? -1 : a === b ? 0 : 1))
}
