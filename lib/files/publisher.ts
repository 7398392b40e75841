import { messageOf } from '../base/errors.js'
import type { Timers } from '../base/jobs.js'
import { Signal } from '../base/signal.js'
import type { Draft, Fetch } from '../content/content-store.js'
import { scan, sortable, type Table } from '../db/database.js'
import type { Ref } from '../log/keys.js'
import { mtimeOf, type SeenBody } from '../model/branches.js'
import { nameToText, type Name } from '../model/ids.js'
import type { Body } from '../model/object.js'
import { NoSource } from '../sync/transfer/transfers.js'
import type { Replica } from '../tree/replica.js'
import { amended, type Row } from '../tree/rows.js'
import { NewFileBatch } from './new-file-batch.js'
import type { Edit, Node, Nodes, Rewrite } from './nodes.js'
import { keepAsFile, keepInHistory } from './salvage.js'
import { savedEdits, type SavedEdit } from './saved-edits.js'
import { writeVersion } from './write-version.js'

/** Gives the way to fetch chunks of one object's content. */
export type Fetcher = (ref: Ref) => Fetch

export const OPEN_INTERVAL_MS = 10_000
/** A rewrite that stays open for this long is taken for a log, and is published as it grows. */
const LONGEST_REWRITE_MS = 10 * 60_000
const RETRY_MS = 5000
/** For a draft whose base is damaged. Each attempt asks every connected device for it. */
const DAMAGED_RETRY_MS = 10 * 60_000

/**
 * Keeps the drafts of files being written, and turns them into versions. It holds two rules:
 *
 * - A draft is dropped only if its user deleted the file. Otherwise it becomes a version or a recovered file.
 * - A rewrite, which is a draft that began by emptying its file, replaces the file only on close or fsync, or
 *   after ten minutes. If a write to it failed, the file stays as it was and the draft goes into its history.
 */
export class Publisher {
  /** Inside the transaction: a draft has become the row's content. */
  readonly published = new Signal<[Row]>()
  /** A node that was being written no longer is. */
  readonly finished = new Signal<[Node]>()
  /** A node's rewrite has failed, and its name leads to the version from before again. */
  readonly abandoned = new Signal<[Node]>()
  readonly problems = new Map<Node, string>()
  readonly newFiles: NewFileBatch
  /** Inside the transaction: makes a new file shared with this as its first body, if nothing stands in the way. */
  share: (row: Row, body: Body) => SeenBody | undefined = () => undefined
  private readonly saved: Table<SavedEdit>
  private readonly editing = new Set<Node>()
  private readonly timers: Timers
  /** When each node's timer fires, if it is running. */
  private readonly dueAt = new WeakMap<Node, number>()
  private readonly sealing = new Map<Node, Promise<void>>()
  private readonly syncedDrafts = new WeakSet<Draft>()

  constructor(
    private readonly replica: Replica,
    private readonly nodes: Nodes,
    private readonly fetcher: Fetcher,
  ) {
    this.saved = savedEdits(replica.database)
    this.timers = replica.jobs.timers()
    // A draft that no program is writing any more is about to be published.
    replica.jobs.waitFor(() => [...this.editing].some(isDue))
    this.newFiles = new NewFileBatch(replica, nodes, (node, due) => void this.publish(node, due))
  }

  /**
   * Takes up the drafts that an earlier run left. It must work on a full disk. The end of a run counts as closing
   * every file, because the kernel reports a close only after the program has been told that it succeeded.
   */
  recover(): void {
    for (const [, { draft: id, inode, base, failed, ...rest }] of scan(this.saved)) {
      const draft = this.replica.contents.openDraft(id)
      const node = this.nodes.recovered(inode, failed)
      this.nodes.update(node, { edit: { ...rest, draft }, base })
      this.editing.add(node)
      if (node.retired === 'unlinked') this.discard(node)
      else this.publishIn(node, 0)
    }
  }

  /** Nodes with unpublished writes. */
  get pending(): ReadonlySet<Node> {
    return this.editing
  }

  /** Inside a transaction: gives a node a draft if it has none. The caller has made sure that its base is here. */
  begin(node: Node): Edit {
    if (node.edit) return node.edit
    const row = this.nodes.rowOf(node)
    const base = node.base as SeenBody
    const draft = this.replica.contents.createDraft(base.body.content)
    const mtime = mtimeOf(row?.state ?? {}, base)
    const edit = { draft, store: row?.store, mtime, ctime: this.replica.env.clock.now() }
    this.setEdit(node, edit)
    return edit
  }

  /** Applies a write, which gives its `end`, or a truncation. */
  change(node: Node, apply: (draft: Draft) => void, end?: number): void {
    const { database, editor, env } = this.replica
    try {
      database.transact(() => {
        const edit = this.begin(node)
        apply(edit.draft)
        const rewrite = this.rewriteAfter(node, edit, end)
        this.setEdit(node, { ...edit, rewrite, mtime: editor.now(), ctime: env.clock.now() })
      })
    } catch (error) {
      if (end !== undefined) this.noteFailure(node, end, error)
      throw error
    }
    this.publishIn(node, node.writers > 0 ? OPEN_INTERVAL_MS : 0)
  }

  /** Call on fsync. Throws if the draft will not become the file's content. */
  synced(node: Node): void {
    const { edit } = node
    if (!edit) return
    if (edit.rewrite?.failure) throw edit.rewrite.failure.error
    this.nodes.update(node, { edit: { ...edit, rewrite: undefined } })
    this.syncedDrafts.add(edit.draft)
  }

  /** Publishes a draft that a program has closed or synced, if the node has one. */
  finishSave(node: Node): Promise<void> | undefined {
    const { edit } = node
    if (!edit?.draft.size || edit.rewrite || (node.writers > 0 && !this.syncedDrafts.has(edit.draft)))
      return undefined
    return this.publish(node)
  }

  /** Inside a transaction. */
  setEdit(node: Node, edit: Edit, base = node.base as SeenBody): void {
    const row = this.nodes.rowOf(node)
    const name = row?.slot?.name ?? edit.name
    const local = row ? !!row.local : edit.local
    const { draft, store, mtime, ctime } = edit
    const inode = node.retired === 'unlinked' ? undefined : node.inode
    const saved = { draft: draft.id, inode, base, store, name, local, mtime, ctime }
    this.saved.put(sortable(draft.id), edit.rewrite?.failure ? { ...saved, failed: true } : saved)
    this.nodes.update(node, { edit: { ...edit, name, local }, base })
    this.replica.database.afterCommit(() => node.edit && this.editing.add(node))
  }

  /** Inside a transaction: the user has deleted the file, so its writes are for its open handles alone. */
  unlink(inode: number): void {
    const node = this.nodes.byInode(inode)
    if (!node) return
    this.nodes.retire(node, 'unlinked')
    if (node.edit && node.handles > 0) this.setEdit(node, node.edit)
    else this.dropEdit(node)
  }

  /** Call when a handle closes. `emptied` says that opening it emptied the file. */
  closed(node: Node, wrote: boolean, emptied: boolean): void {
    const { edit } = node
    if (!edit) {
      if (wrote && node.writers === 0 && !node.retired) this.finished.emit(node)
    } else if (node.retired === 'unlinked') {
      if (node.handles === 0) this.discard(node)
    } else if (wrote) {
      if (edit.rewrite?.failure) {
        if (node.writers === 0) this.abandon(node)
      } else if (node.writers === 0 || emptied)
        this.nodes.update(node, { edit: { ...edit, rewrite: undefined } })
      if (!this.newFiles.add(node)) void this.publish(node)
    }
  }

  publishIn(node: Node, ms: number): void {
    const due = this.replica.env.clock.elapsed() + ms
    const isDueSooner = this.timers.has(node) && (this.dueAt.get(node) ?? Infinity) <= due
    if (!node.edit || node.retired === 'unlinked' || isDueSooner) return
    this.dueAt.set(node, due)
    this.timers.restart(node, ms, () => void this.publish(node))
  }

  /**
   * Publishes all that was written before the call, unless it is a rewrite that has yet to end. A failure is kept
   * in `problems`, and tried again.
   */
  async publish(node: Node, graceIsOver = false): Promise<void> {
    while (this.sealing.has(node)) await this.sealing.get(node)
    this.timers.cancel(node)
    const { edit } = node
    if (!edit || node.retired === 'unlinked' || this.replica.jobs.stopped) return
    if (edit.rewrite && this.nodes.rowOf(node)) {
      if (edit.rewrite.failure) return
      const left = edit.rewrite.since + LONGEST_REWRITE_MS - this.replica.env.clock.elapsed()
      if (left > 0) return this.publishIn(node, left)
      this.nodes.update(node, { edit: { ...edit, rewrite: undefined } })
    }
    const sealed = this.seal(node, edit, graceIsOver)
      .then(
        () => void this.problems.delete(node),
        (error: unknown) => {
          if (!this.problems.has(node)) this.replica.env.log.warn('cannot publish a change yet', error)
          if (node.edit) this.problems.set(node, messageOf(error))
          this.publishIn(node, error instanceof NoSource ? DAMAGED_RETRY_MS : RETRY_MS)
        },
      )
      .finally(() => this.sealing.delete(node))
    this.sealing.set(node, sealed)
    await sealed
  }

  /** Publishes the drafts that no program is writing any more or, with `open`, all of them. */
  async publishAll({ open }: { open: boolean }): Promise<void> {
    for (const node of [...this.editing]) if (open || isDue(node)) await this.publish(node)
  }

  /** Call when a device connects, since it may have what a draft lacks. */
  retry(): void {
    for (const node of this.problems.keys()) this.publishIn(node, 0)
  }

  /** Resolves once the drafts that are being sealed now are done. */
  async sealed(): Promise<void> {
    await Promise.all(this.sealing.values())
  }

  /** Emptying an open file begins a rewrite. A failed write is made up for by one that reaches as far. */
  private rewriteAfter(node: Node, { draft, rewrite }: Edit, end: number | undefined): Rewrite | undefined {
    const replacesBytes = !!node.base?.body.content.size || this.sealing.has(node)
    if (draft.size === 0 && node.writers > 0 && replacesBytes)
      return { since: rewrite?.since ?? this.replica.env.clock.elapsed() }
    return rewrite?.failure && (end ?? 0) >= rewrite.failure.end ? { since: rewrite.since } : rewrite
  }

  private noteFailure(node: Node, end: number, error: unknown): void {
    if (!node.edit?.rewrite) return
    const { since, failure } = node.edit.rewrite
    const edit = {
      ...node.edit,
      rewrite: { since, failure: { end: Math.max(end, failure?.end ?? 0), error } },
    }
    this.nodes.update(node, { edit })
    try {
      if (!failure) this.replica.database.transact(() => this.setEdit(node, edit))
    } catch (error) {
      this.replica.env.log.warn('cannot note that a write failed', error)
    }
  }

  private abandon(node: Node): void {
    this.nodes.retire(node, 'abandoned')
    this.abandoned.emit(node)
  }

  private async seal(node: Node, edit: Edit, graceIsOver: boolean): Promise<void> {
    const { objects } = this.replica
    const { draft } = edit
    const { revision } = draft
    const started = objects.byInode(node.inode) ?? objects.rootFolder()
    await draft.seal(started.store, this.fetcher(started), (content) => {
      const row = this.nodes.rowOf(node)
      if (!node.edit || node.retired === 'unlinked') return
      const complete = draft.revision === revision
      const { mtime, ctime } = complete ? node.edit : edit
      const body = { content, mtime }
      /** The chunks belong to the store in which they were fetched or sealed, and the file may have moved since. */
      const isWholeIn = ({ store }: Row): boolean => store === edit.store && store === started.store
      if (!row) return complete ? this.salvage(node, node.edit, body, isWholeIn) : this.publishIn(node, 0)
      const [now, whole] = [amended(row, { ctime }), isWholeIn(row)]
      const shared = graceIsOver && complete && whole && content.size > 0 ? this.share(now, body) : undefined
      const base = shared ?? writeVersion(this.replica, now, node.base as SeenBody, body, whole)
      if (complete) this.dropEdit(node, base)
      else this.setEdit(node, node.edit, base)
      this.published.emit(objects.reload(row))
    })
  }

  /** Inside a transaction: keeps the sealed draft of a rewrite that failed, or of a file that has gone from this device. */
  private salvage(node: Node, edit: Edit, body: Body, isWholeIn: (row: Row) => boolean): void {
    const { objects, database, env } = this.replica
    this.dropEdit(node, { dots: [], body })
    if (body.content.size === 0) return
    let row = objects.byInode(node.inode)
    // A new file has no history until it is shared.
    if (row?.shown && this.share(row, row.shown.body)) row = objects.reload(row)
    const name = row?.slot?.name ?? edit.name ?? ('file' as Name)
    const tell = (where: string): void =>
      database.afterCommit(() =>
        env.log.info(
          `What was written to ${JSON.stringify(nameToText(name))} could not replace it, and is ${where}`,
        ),
      )
    if (row?.slot && !row.local) {
      keepInHistory(this.replica, row, body, isWholeIn(row))
      return tell('in its history')
    }
    const folder = (row?.slot && objects.parentOf(row)) ?? objects.rootFolder()
    const file = keepAsFile(this.replica, folder, name, body, isWholeIn(folder))
    // What was ignored may be secret, and the rule that covered it need not cover the new name.
    if (edit.local === false) this.published.emit(file)
    tell(`in ${JSON.stringify(nameToText(file.slot?.name ?? ''))}`)
  }

  /** Drops the draft of a file that its user has deleted. */
  private discard(node: Node): void {
    try {
      this.replica.database.transact(() => this.dropEdit(node))
    } catch {
      // The disk is full, and this draft may be what fills it.
      this.timers.once(node.edit, RETRY_MS, () => this.discard(node))
    }
  }

  /** Inside a transaction. From here on the node reads `base`. */
  private dropEdit(node: Node, base = node.base): void {
    if (!node.edit) return
    this.saved.delete(sortable(node.edit.draft.id))
    node.edit.draft.discard()
    this.nodes.update(node, { edit: undefined, base })
    this.replica.database.afterCommit(() => {
      this.editing.delete(node)
      this.problems.delete(node)
      this.timers.cancel(node)
      if (node.writers === 0) this.finished.emit(node)
      this.nodes.forgetIfUnused(node)
    })
  }
}

function isDue(node: Node): boolean {
  return node.retired ? node.retired !== 'unlinked' : node.writers === 0
}
