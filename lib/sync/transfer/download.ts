import type { Fetch, Wanted } from '../../content/content-store.js'
import type { Context } from '../../log/context.js'
import type { Ref } from '../../log/keys.js'
import type { Content } from '../../model/content.js'
import type { Hash } from '../../model/ids.js'
import type { Uses } from '../../tree/replica.js'

const BATCH_BYTES = 1024 * 1024
const BATCHES_AHEAD = 10
const CHUNKS_PER_STEP = 128

/** Whether a chunk is here and may be used. */
export type IsHere = (hash: Hash) => boolean

/**
 * Makes the `IsHere` test for one branch of a file. If a chunk is here only under another store, and `mayReuse` allows
 * it, the test grants that chunk to the file's store and counts it as here.
 */
export function usableFor(
  { contents, objects, localContent, database }: Uses<'objects' | 'localContent'>,
  ref: Ref,
  key: string,
): IsHere {
  return (hash) => {
    const owners = contents.chunks.storesOf(hash)
    if (!owners || owners.includes(ref.store)) return !!owners
    const row = objects.get(ref)
    if (!row || !localContent.mayReuse(row, key, owners)) return false
    database.transact(() => contents.chunks.grant(hash, ref.store))
    return true
  }
}

/** The first chunk of the content that is not here, or undefined if it is whole. */
export async function firstAbsent(
  context: Context,
  content: Content,
  isHere: IsHere,
): Promise<Hash | undefined> {
  let [steps, bytes] = [0, 0]
  const indexes: Hash[] = []
  for (const chunk of context.contents.walk(content)) {
    if (!isHere(chunk.hash)) return chunk.hash
    if (chunk.index) indexes.push(chunk.hash)
    else bytes += chunk.size
    if (++steps % CHUNKS_PER_STEP === 0) await context.env.clock.pause()
  }
  // An index chunk that proves damaged when it is read is skipped with all beneath it.
  return bytes === content.size ? undefined : (indexes.find((hash) => !isHere(hash)) ?? content.hash)
}

/** Fetches the chunks that are not here, several batches at a time. What arrives is kept, so a retry resumes. */
export async function download(
  context: Context,
  content: Content,
  isHere: IsHere,
  fetch: Fetch,
  stillWanted: () => boolean,
): Promise<void> {
  const ahead: Promise<void>[] = []
  let batch: Wanted[] = []
  let [steps, bytes] = [0, 0]
  const send = (): void => {
    const fetching = fetch(batch)
    fetching.catch(() => undefined)
    ahead.push(fetching)
    batch = []
    bytes = 0
  }
  try {
    for (const chunk of context.contents.walk(content)) {
      if (++steps % CHUNKS_PER_STEP === 0)
        await (context.database.backpressure() ?? context.env.clock.pause())
      if (isHere(chunk.hash)) continue
      if (chunk.index) await fetch([chunk])
      else if (batch.push(chunk) && (bytes += chunk.size) >= BATCH_BYTES) send()
      if (ahead.length < BATCHES_AHEAD) continue
      await ahead.shift()
      if (!stillWanted()) return
    }
    if (batch.length > 0) send()
    await Promise.all(ahead)
  } finally {
    await Promise.allSettled(ahead)
  }
}
