import type { RawBackend } from './disk.js'
import { EmptyRanges } from './empty-ranges.js'
import { DatabaseDamage, describeRecord, END_KEY, FIRST_KEY, valueIn } from './records.js'

const MAX_EMPTY_RANGES = 8192

/**
 * Reads records, and throws DatabaseDamage rather than give a wrong answer.
 *
 * "There is no such key" is an answer too. A record with a flipped bit in its key keeps its place in the B-tree, so
 * a search that it misleads ends right beside it. A key therefore counts as absent only if the records on both sides
 * of the place where the search ended are sound and in order.
 */
export class CheckedReader {
  /** The ranges that have been shown to be empty. New keys mostly fall into the same few. */
  private readonly empty = new EmptyRanges(MAX_EMPTY_RANGES)

  /** `substitute` is asked for a sound record in place of one that fails its checksum. */
  constructor(
    private readonly backend: RawBackend,
    private readonly substitute: (key: string, record: Buffer) => Buffer | undefined = () => undefined,
  ) {}

  /** Call for each key that is written to the backend. */
  wrote(key: string): void {
    this.empty.fill(key)
  }

  /** As `get`, but takes the backend's word that a key is absent. */
  getIfFound(key: string): Buffer | undefined {
    const record = this.backend.get(key)
    return record && this.checked(key, record)
  }

  /** The bytes are valid until the next call. */
  get(key: string): Buffer | undefined {
    if (this.empty.endOf(key) !== undefined) return undefined
    const record = this.getIfFound(key)
    if (record) return record
    for (const [found] of this.range(key, `${key}\0`)) throw outOfOrder(found)
    return undefined
  }

  *range(from: string, to: string): Generator<[string, Buffer]> {
    const emptyTo = this.empty.endOf(from)
    if (emptyTo !== undefined && emptyTo >= to) return
    const entries = this.backend.range(from, END_KEY)
    try {
      let last: string | undefined
      for (;;) {
        const next = entries.next()
        const key = next.done ? END_KEY : next.value[0]
        const record = next.done ? undefined : this.checked(key, next.value[1])
        if (last === undefined ? key < from : key <= last) throw outOfOrder(key)
        if (last === undefined && key !== from && emptyTo === undefined)
          this.empty.add(this.startOfEmptyRange(from), key)
        if (!record || key >= to) return
        last = key
        yield [key, record]
      }
    } finally {
      entries.return?.()
    }
  }

  /** Checks the record before an absent key, and returns the least key above that record. */
  private startOfEmptyRange(absent: string): string {
    const before = this.backend.before(absent)
    if (!before) return FIRST_KEY
    this.checked(...before)
    if (before[0] >= absent) throw outOfOrder(before[0])
    return `${before[0]}\0`
  }

  private checked(key: string, record: Buffer): Buffer {
    const sound = valueIn(key, record) ? record : this.substitute(key, record)
    if (!sound) throw new DatabaseDamage(`${describeRecord(key)} fails its checksum`)
    return sound
  }
}

function outOfOrder(key: string): DatabaseDamage {
  return new DatabaseDamage(`${describeRecord(key)} is out of order`)
}
