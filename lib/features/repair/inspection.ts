import { ProtocolError } from '../../base/errors.js'
import type { Pace } from '../../base/pace.js'
import type { Wanted } from '../../content/content-store.js'
import { bodyKey } from '../../model/branches.js'
import type { Content } from '../../model/content.js'
import type { Body } from '../../model/object.js'
import type { Replica } from '../../tree/replica.js'
import type { Row } from '../../tree/rows.js'

/** The versions that a file shows or is about to, each once. */
export function currentBodies({ slot, shown, state }: Row): Body[] {
  if (!slot) return []
  const bodies = [...(shown ? [shown.body] : []), ...(state.body?.heads ?? []).map(({ value }) => value)]
  return [...new Map(bodies.map((body) => [bodyKey(body), body])).values()]
}

/** The chunks of the content that are damaged or, if it ought to be `whole`, absent. It reads only index chunks. */
export async function flawsIn(
  { contents }: Replica,
  content: Content,
  whole: boolean,
  pace: Pace,
): Promise<Wanted[]> {
  const { chunks } = contents
  const flaws: Wanted[] = []
  try {
    for (const { hash, size, index } of contents.walk(content)) {
      const here = index ? chunks.read(hash) : chunks.storesOf(hash)
      if (!here && (whole || chunks.isDamaged(hash))) flaws.push({ hash, size })
      await pace()
    }
  } catch (error) {
    // A malformed index is its author's fault, not the disk's.
    if (!(error instanceof ProtocolError)) throw error
  }
  return flaws
}
