import type { Timers } from '../base/jobs.js'
import { Signal } from '../base/signal.js'
import type { Draft } from '../content/draft.js'
import { scan, sortable, type Database, type Table } from '../db/database.js'
import { mtimeOf, type SeenBody } from '../model/branches.js'
import type { Uses } from '../tree/replica.js'
import type { Row } from '../tree/rows.js'
import type { Edit, FileNode, Nodes, Rewrite } from './nodes.js'

/** All that is needed to publish a draft after a crash. */
export interface SavedEdit extends Omit<Edit, 'draft' | 'rewrite'> {
  readonly draft: number
  /** Absent once the user has deleted the file. */
  readonly inode?: number
  readonly base: SeenBody
  /** The draft is a rewrite in which a write failed, so it does not replace the file. */
  readonly failed?: boolean
}

export function savedEdits(database: Database): Table<SavedEdit> {
  return database.table('edits')
}

const RETRY_MS = 5000

/** One write or truncation. */
export interface DraftChange {
  readonly apply: (draft: Draft) => void
  /** Where a write ends. Absent for a truncation. */
  readonly end?: number
  /** Whether earlier bytes of the draft are becoming a version at this moment. */
  readonly isBeingSealed: boolean
}

/**
 * Keeps the edits of the files that are being written. Each change to an edit is saved in the transaction that changes
 * its draft, so the next run can publish whatever a crash leaves.
 *
 * Where a method takes a `row`, it is the node's row as it is now, or undefined if the node is retired.
 */
export class Edits {
  /** After the transaction: a node no longer has an edit. */
  readonly dropped = new Signal<[FileNode]>()
  /** The nodes that have an edit. */
  readonly pending = new Set<FileNode>()
  private readonly saved: Table<SavedEdit>
  private readonly timers: Timers

  constructor(
    private readonly replica: Uses<'editor'>,
    private readonly nodes: Nodes,
  ) {
    this.saved = savedEdits(replica.database)
    this.timers = replica.jobs.timers()
  }

  /** Takes up the edits that an earlier run left. This must work on a full disk. */
  recover(): void {
    for (const [, { draft: id, inode, base, failed, ...rest }] of scan(this.saved)) {
      const edit = { ...rest, draft: this.replica.contents.openDraft(id) }
      const node = this.nodes.recovered({ inode, failed, base, edit })
      this.pending.add(node)
      if (node.retired === 'unlinked') this.discard(node)
    }
  }

  /** Inside a transaction: gives a node an edit if it has none. The caller has made sure that its base is here. */
  begin(node: FileNode, row: Row | undefined): Edit {
    if (node.edit) return node.edit
    const { contents, env } = this.replica
    const draft = contents.createDraft(node.base.body.content)
    const mtime = mtimeOf(row?.state ?? {}, node.base)
    const edit = { draft, store: row?.store, mtime, ctime: env.clock.now() }
    this.set(node, row, edit)
    return edit
  }

  /** Applies a write or a truncation in a transaction of its own. */
  change(node: FileNode, row: Row | undefined, change: DraftChange): void {
    const { database, editor, env } = this.replica
    try {
      database.transact(() => {
        const edit = this.begin(node, row)
        change.apply(edit.draft)
        const rewrite = this.rewriteAfter(node, edit, change)
        this.set(node, row, { ...edit, rewrite, mtime: editor.now(), ctime: env.clock.now() })
      })
    } catch (error) {
      if (change.end !== undefined) this.noteFailure(node, row, change.end, error)
      throw error
    }
  }

  /** Inside a transaction: saves a node's edit, and the version that the edit descends from. */
  set(node: FileNode, row: Row | undefined, edit: Edit, base = node.base): void {
    const name = row?.slot?.name ?? edit.name
    const local = row ? !!row.local : edit.local
    const { draft, store, mtime, ctime } = edit
    const inode = node.retired === 'unlinked' ? undefined : node.inode
    const saved = { draft: draft.id, inode, base, store, name, local, mtime, ctime }
    this.saved.put(sortable(draft.id), edit.rewrite?.failure ? { ...saved, failed: true } : saved)
    this.nodes.update(node, { edit: { ...edit, name, local }, base })
    this.replica.database.afterCommit(() => node.edit && this.pending.add(node))
  }

  /**
   * Ends a rewrite, so that its draft may be published and replace the file. Never call this for one that has failed.
   */
  endRewrite(node: FileNode): void {
    if (node.edit) this.nodes.update(node, { edit: { ...node.edit, rewrite: undefined } })
  }

  /** Inside a transaction: the user has deleted the file, so its draft lasts only as long as its open handles. */
  unlink(inode: number): void {
    const node = this.nodes.byInode(inode)
    if (!node) return
    this.nodes.retire(node, 'unlinked')
    if (!node.edit) return
    if (node.handles > 0) this.set(node, undefined, node.edit)
    else this.drop(node)
  }

  /** Drops the draft of a file that its user has deleted, in a transaction of its own. */
  discard(node: FileNode): void {
    try {
      this.replica.database.transact(() => this.drop(node))
    } catch {
      // Even dropping a draft fails on a full disk. This draft may be what fills the disk, so the drop is tried again.
      this.timers.once(node, RETRY_MS, () => this.discard(node))
    }
  }

  /** Inside a transaction: ends an edit that has been sealed, or whose file the user deleted. The node then reads `base`. */
  drop(node: FileNode, base = node.base): void {
    if (!node.edit) return
    this.saved.delete(sortable(node.edit.draft.id))
    node.edit.draft.discard()
    this.nodes.update(node, { edit: undefined, base })
    this.replica.database.afterCommit(() => {
      this.pending.delete(node)
      this.dropped.emit(node)
      this.nodes.forgetIfUnused(node)
    })
  }

  /**
   * The state of a draft's rewrite after a change. Emptying an open file begins a rewrite. A failed write is forgotten
   * once a later write reaches as far, since the program has then retried it.
   */
  private rewriteAfter(node: FileNode, { draft, rewrite }: Edit, change: DraftChange): Rewrite | undefined {
    const replacesBytes = node.base.body.content.size > 0 || change.isBeingSealed
    if (draft.size === 0 && node.writers > 0 && replacesBytes)
      return { since: rewrite?.since ?? this.replica.env.clock.elapsed() }
    return rewrite?.failure && (change.end ?? 0) >= rewrite.failure.end ? { since: rewrite.since } : rewrite
  }

  /** The failure is noted in memory first, since the fault that caused it may also keep it from being saved. */
  private noteFailure(node: FileNode, row: Row | undefined, end: number, error: unknown): void {
    if (!node.edit?.rewrite) return
    const { since, failure: earlier } = node.edit.rewrite
    const failure = { end: Math.max(end, earlier?.end ?? 0), error }
    const edit = { ...node.edit, rewrite: { since, failure } }
    this.nodes.update(node, { edit })
    try {
      if (!earlier) this.replica.database.transact(() => this.set(node, row, edit))
    } catch (error) {
      this.replica.env.log.warn('cannot note that a write failed', error)
    }
  }
}
