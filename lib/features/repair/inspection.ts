// Ways to look at a file's content that the checker, the repairer and the exporter share.
import { FileError, ProtocolError } from '../../base/errors.js'
import type { Pace } from '../../base/pace.js'
import type { ContentStore, Fetch, Wanted } from '../../content/content-store.js'
import { scan, type Database } from '../../db/database.js'
import { savedEdits, type SavedEdit } from '../../files/edits.js'
import { bodyKey } from '../../model/branches.js'
import type { Content } from '../../model/content.js'
import type { Body } from '../../model/object.js'
import type { Row } from '../../tree/rows.js'

export const NO_FETCH: Fetch = () => Promise.reject(new FileError('EIO', 'No other device was asked'))

/** The drafts that are yet to become versions, by their files' inode numbers. */
export function unpublishedDrafts(database: Database): Map<number, SavedEdit> {
  return new Map(
    [...scan(savedEdits(database))].flatMap(([, edit]) =>
      edit.inode === undefined || edit.failed ? [] : [[edit.inode, edit]],
    ),
  )
}

/** How much of a file is read at once. */
export const PIECE_BYTES = 1024 * 1024

/** The version that a file shows and the latest one of each branch, without repeats. */
export function currentBodies({ slot, shown, state }: Row): Body[] {
  if (!slot) return []
  const bodies = [...(shown ? [shown.body] : []), ...(state.body?.heads ?? []).map(({ value }) => value)]
  return [...new Map(bodies.map((body) => [bodyKey(body), body])).values()]
}

/** The chunks of the content that are damaged or, if it ought to be `whole`, absent. It reads only index chunks. */
export async function badChunksIn(
  contents: ContentStore,
  content: Content,
  whole: boolean,
  pace: Pace,
): Promise<Wanted[]> {
  const { chunks } = contents
  const bad: Wanted[] = []
  try {
    for (const { hash, size, index } of contents.walk(content)) {
      const here = index ? chunks.read(hash) : chunks.storesOf(hash)
      if (!here && (whole || chunks.isDamaged(hash))) bad.push({ hash, size })
      await pace()
    }
  } catch (error) {
    // An index that matches its hash and is malformed was written that way by its author. It is not disk damage.
    if (!(error instanceof ProtocolError)) throw error
  }
  return bad
}
