import type { Page } from '../shared/protocol.js'

export const PAGE_SIZE = 100

/** The page that holds item number `wanted`. A number past the end, as after deletions, gives the last page. */
export function pageOf<Item>(all: readonly Item[], wanted = 0): Page<Item> {
  const offset = Math.floor(Math.max(0, Math.min(wanted, all.length - 1)) / PAGE_SIZE) * PAGE_SIZE
  return { items: all.slice(offset, offset + PAGE_SIZE), offset, pageSize: PAGE_SIZE, total: all.length }
}

/** The form in which names and filters are compared. */
export function folded(text: string): string {
  return text.normalize().toLowerCase()
}
