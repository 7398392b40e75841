import { scan, type Range, type Table } from './database.js'

/** The entries of a group in order, each with the rest of its key. */
type Group<Value> = readonly (readonly [rest: string, value: Value])[]

const MAX_ENTRIES = 256
const GROUPS_PER_PAGE = 8

/**
 * A table that stores all entries whose keys begin alike as one record. Each record costs some 25 bytes on disk, and a
 * checksum, a search and a write at each flush, so this suits small entries that are written together.
 *
 * A change rewrites its whole group, so a group that grows too large is broken up into singles: a record for each entry,
 * under the entry's own key. A plain table is all singles, so it can be opened as a grouped one.
 */
export class GroupedTable<Value> implements Table<Value> {
  /** A group's key is the first `groupLength` characters of its entries' keys, which must all be longer. */
  constructor(
    private readonly records: Table<Group<Value> | Value>,
    private readonly groupLength: number,
  ) {}

  get(key: string): Value | undefined {
    const group = this.groupAt(key.slice(0, this.groupLength))
    if (!group) return this.records.get(key) as Value | undefined
    const wanted = key.slice(this.groupLength)
    return group.find(([rest]) => rest === wanted)?.[1]
  }

  put(key: string, value: Value): void {
    const [groupKey, rest] = [key.slice(0, this.groupLength), key.slice(this.groupLength)]
    const stored = this.groupAt(groupKey)
    if (!stored && this.hasSingles(groupKey)) return this.records.put(key, value)
    const group = [...(stored ?? [])]
    const at = group.findLastIndex(([other]) => other < rest) + 1
    group.splice(at, group[at]?.[0] === rest ? 1 : 0, [rest, value])
    this.save(groupKey, group)
  }

  delete(key: string): void {
    const [groupKey, rest] = [key.slice(0, this.groupLength), key.slice(this.groupLength)]
    const others = this.groupAt(groupKey)?.filter(([other]) => other !== rest)
    if (others) this.save(groupKey, others)
    else this.records.delete(key)
  }

  range({ prefix = '', after, limit }: Range): [string, Value][] {
    const found: [string, Value][] = []
    for (const entry of limit > 0 ? this.entries(prefix, after) : []) {
      const [key] = entry
      if (key.startsWith(prefix) && (after === undefined || key > after) && found.push(entry) >= limit) break
    }
    return found
  }

  /** The entries with the prefix that follow `after`, and the others of their groups. */
  private *entries(prefix: string, after: string | undefined): Generator<[string, Value]> {
    const start = after !== undefined && after > prefix ? after : prefix
    // The record of the first group lies before the range.
    const first = start.slice(0, this.groupLength)
    const group = first.length === this.groupLength ? this.groupAt(first) : undefined
    for (const [rest, value] of group ?? []) yield [first + rest, value]
    if (group && prefix.length >= this.groupLength) return
    for (const [key, record] of scan(this.records, prefix, after, GROUPS_PER_PAGE)) {
      if (key.length > this.groupLength) yield [key, record as Value]
      else for (const [rest, value] of record as Group<Value>) yield [key + rest, value]
    }
  }

  private groupAt(groupKey: string): Group<Value> | undefined {
    return this.records.get(groupKey) as Group<Value> | undefined
  }

  private hasSingles(groupKey: string): boolean {
    return this.records.range({ prefix: groupKey, limit: 1 }).length > 0
  }

  private save(groupKey: string, group: Group<Value>): void {
    if (group.length > 0 && group.length <= MAX_ENTRIES) return this.records.put(groupKey, group)
    this.records.delete(groupKey)
    for (const [rest, value] of group) this.records.put(groupKey + rest, value)
  }
}
