import type { Draft, Fetch } from '../content/content-store.js'
import { bodyKey, branchesOf, mtimeOf, snapshotOf, type Snapshot } from '../model/branches.js'
import { EMPTY } from '../model/content.js'
import type { Cancel } from '../model/environment.js'
import { messageOf } from '../model/errors.js'
import type { Body } from '../model/object.js'
import { dotsOf } from '../model/register.js'
import { isHeld } from '../replica/holdings.js'
import type { Replica } from '../replica/replica.js'
import { amended, type Ref, type Row } from '../replica/rows.js'
import { Signal } from '../replica/signal.js'
import { scan, sortable, type Table } from '../storage/database.js'
import type { Edit, Node, Nodes } from './nodes.js'
import { savedEdits, type SavedEdit } from './saved-edits.js'

/** Gives the way to fetch chunks of one object's content. */
export type Fetcher = (ref: Ref) => Fetch

/** A writer has emptied a file and is filling it anew. */
interface Rewrite {
  readonly replaces: Snapshot
  /** Where a write that failed would have ended, until a later one gets that far. */
  owed?: number
}

export const OPEN_INTERVAL_MS = 10_000
const RETRY_MS = 5000

/** Keeps the drafts of files being written, and turns them into versions. */
export class Publisher {
  /** Inside the transaction: a draft has become the row's content. */
  readonly published = new Signal<[Row]>()
  /** A node that was being written no longer is. */
  readonly finished = new Signal<[Node]>()
  /** A rewrite that failed has been dropped, and the file is as it was before. */
  readonly abandoned = new Signal()
  readonly problems = new Map<Node, string>()
  private readonly saved: Table<SavedEdit>
  private readonly editing = new Set<Node>()
  private readonly timers = new Map<Node, { readonly due: number; readonly cancel: Cancel }>()
  private readonly sealing = new Map<Node, Promise<void>>()
  private readonly rewrites = new WeakMap<Node, Rewrite>()
  private stopped = false

  constructor(
    private readonly replica: Replica,
    private readonly nodes: Nodes,
    private readonly fetcher: Fetcher,
  ) {
    this.saved = savedEdits(replica.database)
  }

  /** Takes up the drafts that an earlier run left. It must work on a full disk. */
  recover(): void {
    const { database, contents, objects } = this.replica
    for (const [key, { draft: id, inode, base, torn, ...rest }] of scan(this.saved)) {
      const draft = contents.openDraft(id)
      const row = inode === undefined ? undefined : objects.byInode(inode)
      if (row) {
        const node = this.nodes.recovered(row)
        this.nodes.update(node, { edit: { ...rest, draft }, base })
        if (torn) this.rewrites.set(node, { replaces: torn, owed: Infinity })
        this.editing.add(node)
        this.publishIn(node, 0)
        continue
      }
      try {
        database.transact(() => {
          draft.discard()
          this.saved.delete(key)
        })
      } catch (error) {
        this.replica.env.log.warn('cannot discard the draft of a deleted file yet', error)
      }
    }
  }

  /** Nodes with unpublished writes. */
  get pending(): ReadonlySet<Node> {
    return this.editing
  }

  /** Inside a transaction: gives a node a draft if it has none. */
  begin(node: Node): Edit {
    if (node.edit) return node.edit
    const row = this.nodes.rowOf(node)
    const { body } = node.base as Snapshot
    const draft = this.replica.contents.createDraft(body.content)
    const whole = !!row && isHeld(row, body)
    const edit = { draft, whole, mtime: body.mtime, ctime: this.replica.env.clock.now() }
    this.setEdit(node, edit)
    return edit
  }

  /** A write gives its `end`. */
  change(node: Node, apply: (draft: Draft) => void, end?: number): void {
    const { database, editor, env } = this.replica
    try {
      database.transact(() => {
        const { draft, whole } = this.begin(node)
        apply(draft)
        this.followRewrite(node, draft.size, end)
        this.setEdit(node, {
          draft,
          whole: whole || draft.size === 0,
          mtime: editor.now(),
          ctime: env.clock.now(),
        })
      })
    } catch (error) {
      if (end !== undefined) this.tear(node, end)
      throw error
    }
    this.publishIn(node, node.writers > 0 ? OPEN_INTERVAL_MS : 0)
  }

  /** Call on fsync: what the writer has so far must outlast any failure to come. */
  synced(node: Node): void {
    if (!this.tornFrom(node) && node.edit?.draft.size !== 0) this.rewrites.delete(node)
  }

  /** Inside a transaction. */
  setEdit(node: Node, edit: Edit, base = node.base as Snapshot): void {
    const { draft, mtime, ctime, whole } = edit
    const inode = node.retired ? undefined : node.inode
    const torn = this.tornFrom(node)
    const saved = { draft: draft.id, inode, base, mtime, ctime, whole }
    this.saved.put(sortable(draft.id), torn ? { ...saved, torn } : saved)
    this.nodes.update(node, { edit, base })
    this.replica.database.afterCommit(() => node.edit && this.editing.add(node))
  }

  /** Inside a transaction: the file has lost its name, so its writes are for its open handles alone. */
  unlink(inode: number): void {
    const node = this.nodes.byInode(inode)
    if (!node) return
    this.nodes.retire(node, 'unlinked')
    if (node.edit && node.handles > 0) this.setEdit(node, node.edit)
    else this.dropEdit(node)
  }

  /** Call when a handle closes. */
  closed(node: Node, wrote: boolean): void {
    if (node.writers === 0 && !(node.edit && this.tornFrom(node))) this.rewrites.delete(node)
    if (node.retired) {
      if (node.handles === 0 && node.edit) this.dropUnlinked(node)
    } else if (node.edit && node.writers === 0 && this.tornFrom(node)) {
      this.abandon(node)
    } else if (node.edit) {
      if (wrote) void this.publish(node)
    } else if (wrote && node.writers === 0) this.finished.emit(node)
  }

  publishIn(node: Node, ms: number): void {
    const { clock } = this.replica.env
    const due = clock.elapsed() + ms
    const timer = this.timers.get(node)
    if (this.stopped || !node.edit || node.retired || (timer && timer.due <= due)) return
    timer?.cancel()
    this.timers.set(node, { due, cancel: clock.after(ms, () => void this.publish(node)) })
  }

  /** Publishes all that was written before the call. A failure is kept in `problems`, and tried again. */
  async publish(node: Node): Promise<void> {
    while (this.sealing.has(node)) await this.sealing.get(node)
    this.timers.get(node)?.cancel()
    this.timers.delete(node)
    const row = this.nodes.rowOf(node)
    if (!node.edit || !row || this.stopped) return
    if (this.tornFrom(node)) return node.writers === 0 ? this.abandon(node) : undefined
    const sealed = this.seal(node, node.edit, row)
      .then(
        () => void this.problems.delete(node),
        (error: unknown) => {
          if (!this.problems.has(node)) this.replica.env.log.warn('cannot publish a change yet', error)
          if (node.edit) this.problems.set(node, messageOf(error))
          this.publishIn(node, RETRY_MS)
        },
      )
      .finally(() => this.sealing.delete(node))
    this.sealing.set(node, sealed)
    await sealed
  }

  async publishAll(): Promise<void> {
    for (const node of [...this.editing]) await this.publish(node)
  }

  async stop(): Promise<void> {
    this.stopped = true
    for (const { cancel } of this.timers.values()) cancel()
    await Promise.all(this.sealing.values())
  }

  /**
   * Makes `body` the version after `base`, and returns what a further write descends from. Bytes that did not
   * change are no edit, so they cannot conflict with one.
   */
  writeVersion(row: Row, base: Snapshot, body: Body, whole: boolean): Snapshot {
    const { author, objects } = this.replica
    const same = branchesOf(row.state).find(({ key }) => key === bodyKey(base.body))
    if (bodyKey(body) !== bodyKey(base.body)) {
      const follows = [...new Set([...base.dots, ...dotsOf(same?.versions)])]
      const written = author.write(row, { body: { value: body, follows, whole } }, row.ctime)
      return snapshotOf(branchesOf(written.state).find(({ key }) => key === bodyKey(body)) ?? lost())
    }
    if (same && mtimeOf(row.state, snapshotOf(same)) !== body.mtime) {
      author.write(row, { touch: { mtime: body.mtime, of: same.version.dot } })
    } else objects.put(row)
    return same ? snapshotOf(same) : base
  }

  private async seal(node: Node, edit: Edit, started: Row): Promise<void> {
    const { draft } = edit
    const { revision } = draft
    await draft.seal(started.store, this.fetcher(started), (content) => {
      const row = this.nodes.rowOf(node)
      if (!row || !node.edit) return
      const complete = draft.revision === revision
      const { mtime, ctime } = complete ? node.edit : edit
      const whole = edit.whole && row.store === started.store
      const base = this.writeVersion(amended(row, { ctime }), node.base as Snapshot, { content, mtime }, whole)
      this.setEdit(node, node.edit, base)
      if (complete) this.dropEdit(node)
      this.published.emit(this.replica.objects.reload(row))
    })
  }

  /** The version that a failed rewrite was to replace. */
  private tornFrom(node: Node): Snapshot | undefined {
    const rewrite = this.rewrites.get(node)
    return rewrite?.owed === undefined ? undefined : rewrite.replaces
  }

  /** Inside the transaction of a change that left the draft at `size`. */
  private followRewrite(node: Node, size: number, end = 0): void {
    const rewrite = this.rewrites.get(node)
    if (size > 0 && end < (rewrite?.owed ?? Infinity)) return
    const replaces = rewrite?.replaces ?? node.base
    if (node.writers === 0 || !replaces?.body.content.size) return
    this.rewrites.set(node, { replaces })
    this.replica.database.onRollback(() =>
      rewrite ? this.rewrites.set(node, rewrite) : this.rewrites.delete(node),
    )
  }

  private tear(node: Node, end: number): void {
    const rewrite = this.rewrites.get(node)
    if (!rewrite) return
    const known = rewrite.owed !== undefined
    rewrite.owed = Math.max(end, rewrite.owed ?? 0)
    try {
      if (!known) this.replica.database.transact(() => this.setEdit(node, this.begin(node)))
    } catch (error) {
      this.replica.env.log.warn('cannot note that a write failed', error)
    }
  }

  /** Drops a torn rewrite. If its beginning was published while it was open, the whole version follows that. */
  private abandon(node: Node): void {
    const [row, whole] = [this.nodes.rowOf(node), this.tornFrom(node)]
    const base = node.base as Snapshot
    if (!row || !whole) return
    try {
      this.replica.database.transact(() => {
        if (bodyKey(base.body) !== bodyKey(whole.body)) this.writeVersion(row, base, whole.body, false)
        // The kernel has cached the torn bytes. A node that no longer matches its file is replaced.
        this.nodes.update(node, { base: { ...base, body: { ...base.body, content: EMPTY } } })
        this.dropEdit(node)
      })
    } catch (error) {
      this.problems.set(node, messageOf(error))
      return this.publishIn(node, RETRY_MS)
    }
    this.rewrites.delete(node)
    this.abandoned.emit()
  }

  private dropUnlinked(node: Node): void {
    const { database, env } = this.replica
    try {
      database.transact(() => this.dropEdit(node))
    } catch {
      // The disk is full, and this draft may be what fills it.
      env.clock.after(RETRY_MS, () => void (this.stopped || this.dropUnlinked(node)))
    }
  }

  private dropEdit(node: Node): void {
    if (!node.edit) return
    this.saved.delete(sortable(node.edit.draft.id))
    node.edit.draft.discard()
    this.nodes.update(node, { edit: undefined })
    this.replica.database.afterCommit(() => {
      this.editing.delete(node)
      this.problems.delete(node)
      this.timers.get(node)?.cancel()
      this.timers.delete(node)
      if (node.writers === 0) this.finished.emit(node)
      this.nodes.tidy(node)
    })
  }
}

function lost(): never {
  throw new Error('a version that was just written is not a branch')
}
