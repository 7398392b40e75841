import type { Content } from '../../model/content.js'
import { lackingBranches } from '../../tree/holding.js'
import type { Replica } from '../../tree/replica.js'
import type { Downloads } from './shared/protocol.js'

const SHOWN_FILES = 5
const CHUNKS_PER_STEP = 512

/** The front of the Collector's queues, with how much of each file has arrived. */
export async function downloads(replica: Replica): Promise<Downloads> {
  const { stores, localContent, objects, entries } = replica
  const numbers = stores.all().map(({ number }) => number)
  const total = numbers.reduce((sum, store) => sum + localContent.queue.length(store), 0)
  const rows = numbers.flatMap((store) =>
    localContent.queue.after(store, 0, SHOWN_FILES).flatMap(({ id }) => objects.get({ store, id }) ?? []),
  )
  const files: Downloads['files'] = []
  for (const row of rows.slice(0, SHOWN_FILES)) {
    const path = entries.pathOf(row)
    const content = lackingBranches(row)[0]?.version.value.content
    if (!path || !content) continue
    // A malformed index is the Collector's to report.
    files.push({ path, size: content.size, receivedBytes: await bytesHere(replica, content).catch(() => 0) })
  }
  return { total, files }
}

async function bytesHere({ contents, env }: Replica, content: Content): Promise<number> {
  let [steps, bytes] = [0, 0]
  for (const { hash, size, index } of contents.walk(content)) {
    if (!index && contents.chunks.storesOf(hash)) bytes += size
    if (++steps % CHUNKS_PER_STEP === 0) await env.clock.pause()
  }
  return bytes
}
