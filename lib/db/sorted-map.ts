import sortedBtree from 'sorted-btree'

const BTree = sortedBtree.default

export type SortedMap<Key, Value> = InstanceType<typeof BTree<Key, Value>>

export function sortedMap<Key extends string | number, Value>(): SortedMap<Key, Value> {
  return new BTree<Key, Value>(undefined, (a, b) => (a < b ? -1 : a === b ? 0 : 1))
}

/**
 * Merges the `changes` below `end` with the `stored` entries, in order of key. A change hides the stored entry with its
 * key. Stored keys lose their first `prefixLength` characters.
 */
export function* laidOver<Change>(
  changes: Iterator<[string, Change], unknown>,
  end: string,
  stored: Iterator<[string, Buffer], unknown> | undefined,
  prefixLength = 0,
): Generator<[string, Change | Buffer]> {
  const nextStored = (): [string, Buffer] | undefined => {
    const next = stored?.next()
    return next && !next.done ? [next.value[0].slice(prefixLength), next.value[1]] : undefined
  }
  try {
    let upper = changes.next()
    let lower = nextStored()
    for (;;) {
      if (!upper.done && upper.value[0] < end && (!lower || upper.value[0] <= lower[0])) {
        yield upper.value
        if (upper.value[0] === lower?.[0]) lower = nextStored()
        upper = changes.next()
      } else if (lower) {
        yield lower
        lower = nextStored()
      } else return
    }
  } finally {
    stored?.return?.()
  }
}
