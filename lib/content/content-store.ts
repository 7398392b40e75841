import type { Content } from '../model/content.js'
import type { Hash, StoreNumber } from '../model/ids.js'

/** A chunk that is needed and not here. `size` is an upper bound for an index chunk. */
export interface Wanted {
  readonly hash: Hash
  readonly size: number
}

export type Arrival = readonly [hash: Hash, data: Buffer]

/** Resolves once the chunks have been `put`; rejects if they cannot be had. */
export type Fetch = (wanted: readonly Wanted[]) => Promise<void>

/** Chunks are shared among stores, and each remembers the stores in which it may be served. */
export interface Chunks {
  /** The stores that the chunk belongs to, or undefined if it is not here. */
  storesOf(hash: Hash): readonly StoreNumber[] | undefined
  /** Whether the chunk is here and belongs to the store. */
  isIn(hash: Hash, store: StoreNumber): boolean
  /** Verified bytes. A chunk that fails its hash or cannot be read is forgotten, reported and undefined. */
  read(hash: Hash): Buffer | undefined
  /** The length of a chunk that is here, sound or not. */
  sizeOf(hash: Hash): number | undefined
  /** As `read`, but quicker: it accepts a long chunk by its checksum. `target` must be just as long as the chunk. */
  readInto(hash: Hash, target: Buffer): boolean
  /** Keeps bytes that the caller has verified. If the chunk is here already, just adds the store. */
  put(hash: Hash, data: Buffer, store: StoreNumber): void
  /** Adds a store to a chunk that is here. */
  grant(hash: Hash, store: StoreNumber): void
  /** Whether the chunk was here, and could not be read back when last tried. */
  isDamaged(hash: Hash): boolean
  /** Every chunk that is or was here, in order. */
  hashes(after?: Hash): Generator<Hash>
  onDamage(listener: (hash: Hash) => void): void
}

/** A file being written: a base and the writes on top of it. Each change joins the caller's transaction. */
export interface Draft {
  readonly id: number
  readonly size: number
  /** Rises with every write and truncation. */
  readonly revision: number
  write(offset: number, data: Buffer): void
  truncate(size: number): void
  read(offset: number, length: number, fetch: Fetch): Buffer | Promise<Buffer>
  /**
   * Chunks the draft as it is at the call, in bounded steps, while writes go on; one seal at a time. Then one
   * transaction makes the result the draft's base and runs `done`. Only changed regions are read and hashed.
   * New chunks belong to `store`. Does nothing if the draft is discarded meanwhile.
   */
  seal(store: StoreNumber, fetch: Fetch, done: (content: Content) => void): Promise<void>
  discard(): void
}

export interface ContentStore {
  readonly chunks: Chunks
  /**
   * Short only at the end of the file. Synchronous when every chunk is here, and then the result may lie in
   * `scratch`. Never gives wrong bytes.
   */
  read(
    content: Content,
    offset: number,
    length: number,
    fetch: Fetch,
    scratch?: Buffer,
  ): Buffer | Promise<Buffer>
  /** Fetches what is missing of a range, and reads none of its data. */
  prefetch(content: Content, offset: number, length: number, fetch: Fetch): Promise<void>
  /**
   * Every chunk of the content in file order, each index chunk before those it names. The walk reads an index
   * chunk only when resumed after yielding it, so the caller may fetch it first; if it is still absent, what
   * lies beneath it is skipped. Throws ProtocolError on an index that is malformed or whose sizes do not add up.
   */
  walk(content: Content): Generator<Wanted & { readonly index: boolean }>
  /**
   * Verifies and keeps chunks from a peer, whose buffers must last until the result resolves. Fails with
   * ProtocolError if one does not match its hash.
   */
  receive(arrivals: readonly Arrival[], store: StoreNumber): Promise<void> | undefined
  createDraft(base: Content): Draft
  /** A draft left by an earlier run. Drafts last until discarded. */
  openDraft(id: number): Draft
  /**
   * Drops every chunk that neither `roots` nor a draft reaches, and gives the disk space back, in bounded steps
   * beside normal use. Whatever is put, granted, sealed, asked for with `storesOf` or passed to `protect`
   * during the run is kept. Runs are serialised. An undefined root is just a chance to pause.
   */
  collectGarbage(roots: () => Iterable<Content | undefined>): Promise<void>
  /** Call when making a new reference to existing content, which a running collection may have passed. */
  protect(content: Content): void
  /** Looks for segment files that have gone missing. Their chunks are reported as damaged, or saved if still open. */
  findLost(): Promise<void>
  usage(): Usage
}

export interface Usage {
  /** The size of all chunks here. */
  readonly contentBytes: number
  /** The size of the files that hold them and the drafts. */
  readonly diskBytes: number
  /** Roughly what overwritten drafts and duplicates have wasted since the last collection. Knows no roots. */
  readonly reclaimableBytes: number
}
