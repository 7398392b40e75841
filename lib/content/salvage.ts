import type { Parts } from './parts.js'

/** Reads each chunk that lay in a missing segment, which reports it. A file that is still open gives its bytes. */
export async function salvage(parts: Parts): Promise<void> {
  const { segments, chunks, database } = parts
  const lost = new Set(segments.lost())
  if (lost.size === 0) return
  const pace = parts.newPacer()
  for (const segment of lost) segments.condemn(segment)
  for (const [hash, [pieces]] of chunks.records()) {
    const data = pieces.some(([segment]) => lost.has(segment)) ? chunks.read(hash) : undefined
    if (data) database.transact(() => chunks.move(hash, [segments.append(data, 'upkeep')]))
    await pace(data?.length ?? 0)
  }
  for (const segment of lost) segments.strikeOff(segment)
}
