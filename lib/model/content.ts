import { sha256, type Hash } from './ids.js'

/**
 * A file's bytes, named by the root of a tree of chunks. At depth 0 the root is the only data chunk;
 * above that it is an index chunk. Chunking is canonical: equal bytes always give an equal `Content`.
 */
export interface Content {
  readonly size: number
  readonly hash: Hash
  readonly depth: number
}

/** Has no chunk, so every device holds it. */
export const EMPTY: Content = { size: 0, hash: sha256(), depth: 0 }

/** No data or index chunk is longer. */
export const MAX_CHUNK_BYTES = 256 * 1024
export const MAX_CONTENT_DEPTH = 8
export const MAX_FILE_BYTES = 2 ** 44

export function sameContent(a: Content, b: Content): boolean {
  return a.hash === b.hash && a.size === b.size && a.depth === b.depth
}
