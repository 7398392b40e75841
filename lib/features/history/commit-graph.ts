import { must } from '../../base/assert.js'
import { recordsIn, type Commit } from '../../log/commit.js'
import type { Store } from '../../log/stores.js'
import { deviceOf } from '../../members/certificates.js'
import type { Entry } from '../../members/entries.js'
import { isAccessRecord } from '../../members/rights.js'
import { isoTime, nameToText, ROOT, type ObjectId, type Path } from '../../model/ids.js'
import { isTrashed } from '../../model/places.js'
import type { ObjectRecord } from '../../model/records.js'
import { locate } from '../../tree/entries.js'
import type { Uses } from '../../tree/replica.js'

type Parts = Uses<'identity' | 'objects' | 'stores' | 'entries' | 'log' | 'memberLog'>

export interface LogEntry {
  id: string
  parents: string[]
  device: string
  time: string
  /** What the commit changed, in a few words. */
  summary: string
}

export const ONLY_ATTRIBUTES = 'set attributes'
const SHARED = 'shared the folder'
const CHANGED_ACCESS = 'changed who has access'
const MAX_NAMED = 3

/** The history graph of the store that a path lies in, newest first. Changes of members go among the commits by their time. */
export function commitGraph(replica: Parts, path: Path, limit = Infinity): LogEntry[] {
  const { row } = locate(replica, path)
  const store = must(replica.stores.get(replica.objects.inner(row).store), 'a row has a store')
  const entries: LogEntry[] = []
  const changes = replica.memberLog
    .of(store)
    .standingEntries()
    .filter(isChange)
    .sort((a, b) => a.time - b.time)
  const listed = new Set(changes.map(({ id }) => id))
  const listChanges = (since: number): void => {
    for (let last; (last = changes.at(-1)) && last.time >= since; changes.pop())
      entries.push({
        id: last.id,
        parents: last.parents.filter((id) => listed.has(id)),
        device: replica.identity.nameOf(deviceOf(last.author)),
        time: isoTime(last.time),
        summary: last.change.type === 'open' ? SHARED : CHANGED_ACCESS,
      })
  }
  for (const commit of replica.log.newestFirst(store)) {
    if (entries.length >= limit) break
    listChanges(commit.time)
    entries.push({
      id: commit.id,
      parents: [...commit.parents],
      device: replica.identity.nameOf(commit.author),
      time: isoTime(commit.time),
      summary: summarise(replica, store, commit),
    })
  }
  if (replica.log.floor(store).length === 0) listChanges(0)
  return entries.slice(0, limit)
}

/** A confirmation changes nothing. Nor does the opening of an upgraded store, whose old commits tell its story. */
function isChange({ change }: Entry): boolean {
  if (change.type !== 'open') return change.type !== 'confirm'
  return !!change.list.founding && change.list.members.every(({ revision }) => revision === 0)
}

function summarise({ objects }: Parts, store: Store, commit: Commit): string {
  const records = recordsIn(commit)
  const verbs = new Map<ObjectId, string>()
  for (const record of records) {
    if (isAccessRecord(record)) return record.type === 'found' ? SHARED : CHANGED_ACCESS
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
