import { messageOf } from '../base/errors.js'
import type { Timers } from '../base/jobs.js'
import { Signal } from '../base/signal.js'
import type { Draft } from '../content/draft.js'
import { IGNORE_FILE } from '../model/ignore-rules.js'
import { NoSource } from '../sync/transfer/transfers.js'
import type { Uses } from '../tree/replica.js'
import { GRACE_MS } from './local-objects.js'
import type { Edit, FileNode, Node } from './nodes.js'
import type { Vfs } from './vfs.js'

/** A file that stays open is published this long after a write. */
export const OPEN_INTERVAL_MS = 10_000
/**
 * A program such as a database calls fsync many times a second. Each call makes the draft durable, but all the calls
 * within this time share one version.
 */
const SYNC_GATHER_MS = 50
/** A rewrite that stays open for this long is assumed to be a log file, and is published as it grows. */
const LONGEST_REWRITE_MS = 10 * 60_000
const MAX_BATCHED_BYTES = 16 * 1024
const RETRY_MS = 5000
/** A draft whose base is damaged is retried rarely, since each attempt asks every connected device for the base. */
const DAMAGED_RETRY_MS = 10 * 60_000

/**
 * Decides when a draft is published, which means handed to the `VersionWriter` to become a version. That happens on close,
 * soon after fsync, and every ten seconds while the file stays open.
 *
 * A rewrite is a draft that began by emptying its file. Half of one must not replace the file, so it is published only
 * on close or fsync, or after ten minutes. If a write to it failed, it never replaces the file.
 *
 * To make creating many small files cheap, a small new file that is closed stays a draft for its grace period. Then all
 * that wait in that batch are sealed and replicated in one transaction.
 */
export class Publisher {
  /** Emitted when a node has neither a writer nor a draft any more. */
  readonly finished = new Signal<[Node]>()
  /** Why each draft that could not be published failed. These are tried again. */
  readonly problems = new Map<FileNode, string>()
  private readonly batch = new Set<FileNode>()
  private readonly timers: Timers
  /** When each node's timer fires, if it is running. */
  private readonly dueAt = new WeakMap<Node, number>()
  private readonly sealing = new Map<Node, Promise<void>>()
  private readonly syncedDrafts = new WeakSet<Draft>()

  constructor(
    private readonly replica: Uses,
    private readonly vfs: Pick<Vfs, 'nodes' | 'changes' | 'edits' | 'versionWriter'>,
  ) {
    this.timers = replica.jobs.timers()
    replica.jobs.waitFor(() => [...vfs.edits.pending].some(isReady))
    vfs.edits.dropped.on((node) => {
      this.problems.delete(node)
      this.timers.cancel(node)
      if (node.writers === 0) this.finish(node)
    })
  }

  isSealing(node: Node): boolean {
    return this.sealing.has(node)
  }

  /** Call on fsync. Throws if the draft will not become the file's content. */
  synced(node: Node): void {
    if (!node.edit) return
    if (node.edit.rewrite?.failure) throw node.edit.rewrite.failure.error
    this.vfs.edits.endRewrite(node)
    this.syncedDrafts.add(node.edit.draft)
    this.publishIn(node, SYNC_GATHER_MS)
  }

  /** Call when a handle has closed. `truncates` says that opening it emptied the file. */
  closed(node: FileNode, { writes, truncates }: { writes: boolean; truncates: boolean }): void {
    if (node.retired === 'unlinked') {
      if (node.edit && node.handles === 0) this.vfs.edits.discard(node)
      return
    }
    if (!writes) return
    const wasLastWriter = node.writers === 0
    if (!node.edit) {
      if (wasLastWriter && !node.retired) this.finish(node)
      return
    }
    const failed = !!node.edit.rewrite?.failure
    if (failed && wasLastWriter) {
      // A write to this rewrite failed, so the name goes back to the old version. `VersionWriter` salvages the draft.
      this.vfs.nodes.retire(node, 'abandoned')
      this.vfs.changes.replaced(node)
    }
    if (!failed && (wasLastWriter || truncates)) this.vfs.edits.endRewrite(node)
    if (!this.mayJoinBatch(node)) return void this.publish(node)
    this.batch.add(node)
    this.timers.once('grace', GRACE_MS, () => this.publishBatch())
  }

  /**
   * If the node's draft is waiting in the batch, publishes it now. Call this, outside any transaction, before the file
   * is opened or changed again.
   */
  settle(node: Node): void {
    if (node.base && this.batch.delete(node)) void this.publish(node)
  }

  settleAll(): void {
    for (const node of this.batch) this.settle(node)
  }

  /** Publishes a draft now if its program has closed or synced it, since the program then believes that it is saved. */
  finishSave(node: Node): Promise<void> | undefined {
    if (!node.edit?.draft.size || node.edit.rewrite) return undefined
    return node.writers === 0 || this.syncedDrafts.has(node.edit.draft) ? this.publish(node) : undefined
  }

  /** Publishes a draft within `ms`. */
  publishIn(node: FileNode, ms: number): void {
    const due = this.replica.env.clock.elapsed() + ms
    const isDueSooner = this.timers.has(node) && (this.dueAt.get(node) ?? Infinity) <= due
    if (!node.edit || node.retired === 'unlinked' || isDueSooner) return
    this.dueAt.set(node, due)
    this.timers.restart(node, ms, () => void this.publish(node))
  }

  /**
   * Publishes all that was written before the call, unless it is a rewrite that has yet to end. It never rejects. A
   * small draft is published before the call returns, which lets `publishBatch` put many in one transaction.
   */
  async publish(node: FileNode, graceIsOver = false): Promise<void> {
    while (this.sealing.has(node)) await this.sealing.get(node)
    this.timers.cancel(node)
    const { edit } = node
    if (!edit || node.retired === 'unlinked' || this.replica.jobs.stopped) return
    // If the file has gone, there is nothing that half a rewrite could replace, and the draft is kept at once.
    if (edit.rewrite && this.vfs.nodes.rowOf(node)) {
      if (edit.rewrite.failure) return
      const left = edit.rewrite.since + LONGEST_REWRITE_MS - this.replica.env.clock.elapsed()
      if (left > 0) return this.publishIn(node, left)
      this.vfs.edits.endRewrite(node)
    }
    const sealed = this.seal(node, edit, graceIsOver).finally(() => this.sealing.delete(node))
    this.sealing.set(node, sealed)
    await sealed
  }

  /** Publishes the drafts that no program is writing any more or, with `open`, all of them. */
  async publishAll({ open }: { open: boolean }): Promise<void> {
    for (const node of [...this.vfs.edits.pending]) if (open || isReady(node)) await this.publish(node)
  }

  /** Call when a device connects, since it may have what a draft lacks. */
  retry(): void {
    for (const node of this.problems.keys()) this.publishIn(node, 0)
  }

  /** Resolves once the drafts that are being sealed now are done. */
  async sealed(): Promise<void> {
    await Promise.all(this.sealing.values())
  }

  /**
   * Whether a closed draft may wait in the batch: it must be small, and belong to a new file. A file of ignore rules
   * never waits, since its rules must apply to the very next file that is made.
   */
  private mayJoinBatch(node: FileNode): boolean {
    if (node.writers > 0 || node.base.body.content.size !== 0 || !node.edit) return false
    const row = this.vfs.nodes.rowOf(node)
    const isSmall = node.edit.draft.size <= MAX_BATCHED_BYTES
    return isSmall && !!row?.local && !row.local.was && row.slot?.name !== IGNORE_FILE
  }

  private publishBatch(): void {
    const nodes = [...this.batch]
    this.batch.clear()
    try {
      this.replica.database.transact(() => {
        for (const node of nodes) void this.publish(node, true)
      })
    } catch {
      // The batch was rolled back. Published one by one, each file either succeeds or reports its own fault.
      for (const node of nodes) void this.publish(node)
    }
  }

  private async seal(node: FileNode, edit: Edit, graceIsOver: boolean): Promise<void> {
    try {
      if ((await this.vfs.versionWriter.seal(node, edit, graceIsOver)) === 'again') this.publishIn(node, 0)
      this.problems.delete(node)
    } catch (error) {
      if (!this.problems.has(node)) this.replica.env.log.warn('cannot publish a change yet', error)
      if (node.edit) this.problems.set(node, messageOf(error))
      this.publishIn(node, error instanceof NoSource ? DAMAGED_RETRY_MS : RETRY_MS)
    }
  }

  /**
   * Called when the writing of a file has ended. A peer's version that arrived meanwhile was held back. If it now takes
   * the name, the kernel is told.
   */
  private finish(node: FileNode): void {
    if (!node.retired && !this.vfs.nodes.rowOf(node)) this.vfs.changes.replaced(node)
    this.finished.emit(node)
  }
}

/** Whether no program can add to the node's draft any more, and it is not to be dropped. */
function isReady(node: Node): boolean {
  return node.retired ? node.retired !== 'unlinked' : node.writers === 0
}
