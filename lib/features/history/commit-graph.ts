import { must } from '../../base/assert.js'
import { recordsIn, type Commit } from '../../log/commit.js'
import type { Store } from '../../log/stores.js'
import { isAccessRecord } from '../../members/rights.js'
import { isoTime, nameToText, ROOT, type ObjectId, type Path } from '../../model/ids.js'
import { isTrashed } from '../../model/places.js'
import type { ObjectRecord } from '../../model/records.js'
import { locate } from '../../tree/entries.js'
import type { Uses } from '../../tree/replica.js'

type Parts = Uses<'identity' | 'objects' | 'stores' | 'entries' | 'log'>

export interface LogEntry {
  id: string
  parents: string[]
  device: string
  time: string
  /** What the commit changed, in a few words. */
  summary: string
}

export const ONLY_ATTRIBUTES = 'set attributes'
const MAX_NAMED = 3

/** The history graph of the store that a path lies in, newest first. */
export function commitGraph(replica: Parts, path: Path, limit = Infinity): LogEntry[] {
  const { row } = locate(replica, path)
  const store = must(replica.stores.get(replica.objects.inner(row).store), 'a row has a store')
  const entries: LogEntry[] = []
  for (const commit of replica.log.newestFirst(store)) {
    if (entries.length >= limit) break
    entries.push({
      id: commit.id,
      parents: [...commit.parents],
      device: replica.identity.nameOf(commit.author),
      time: isoTime(commit.time),
      summary: summarise(replica, store, commit),
    })
  }
  return entries
}

function summarise({ objects }: Parts, store: Store, commit: Commit): string {
  const records = recordsIn(commit)
  const verbs = new Map<ObjectId, string>()
  for (const record of records) {
    if (isAccessRecord(record))
      return record.type === 'found' ? 'shared the folder' : 'changed who has access'
    const verb = record.object === ROOT ? undefined : verbFor(record)
    if (verb && (!verbs.has(record.object) || record.type === 'place')) verbs.set(record.object, verb)
  }
  const named = [...verbs].slice(0, MAX_NAMED).map(([id, verb]) => {
    const row = objects.get({ store: store.number, id })
    return `${verb} ${nameToText((row && objects.positionOf(row)?.name) ?? '?')}`
  })
  if (verbs.size > MAX_NAMED) named.push(`${verbs.size - MAX_NAMED} more`)
  return named.join(', ') || (records.length > 0 ? ONLY_ATTRIBUTES : 'joined')
}

function verbFor(record: ObjectRecord): string | undefined {
  if (record.type === 'body') return 'changed'
  if (record.type === 'alias') return 'merged'
  if (record.type !== 'place') return undefined
  if (isTrashed(record.version.value)) return 'deleted'
  return record.version.follows.length > 0 ? 'moved' : 'added'
}
