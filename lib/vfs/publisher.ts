import type { Draft, Fetch } from '../content/content-store.js'
import { bodyKey, type Snapshot } from '../model/branches.js'
import { EMPTY } from '../model/content.js'
import type { Cancel } from '../model/environment.js'
import { FileError, messageOf } from '../model/errors.js'
import { nameToText } from '../model/ids.js'
import type { Body } from '../model/object.js'
import { isHeld } from '../replica/holdings.js'
import type { Replica } from '../replica/replica.js'
import { amended, type Ref, type Row } from '../replica/rows.js'
import { Signal } from '../replica/signal.js'
import { scan, sortable, type Table } from '../storage/database.js'
import { FreshFiles } from './fresh-files.js'
import type { Edit, Node, Nodes } from './nodes.js'
import { Rewrites } from './rewrites.js'
import { savedEdits, type SavedEdit } from './saved-edits.js'
import { writeVersion } from './write-version.js'

/** Gives the way to fetch chunks of one object's content. */
export type Fetcher = (ref: Ref) => Fetch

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
  /** The nodes of such rewrites. They stand for no version at all. */
  readonly voided = new WeakSet<Node>()
  readonly problems = new Map<Node, string>()
  readonly fresh: FreshFiles
  readonly rewrites: Rewrites
  /** Inside the transaction: makes a new file shared with this as its first body, if nothing stands in the way. */
  share: (row: Row, body: Body) => Snapshot | undefined = () => undefined
  private readonly saved: Table<SavedEdit>
  private readonly editing = new Set<Node>()
  private readonly timers = new Map<Node, { readonly due: number; readonly cancel: Cancel }>()
  private readonly sealing = new Map<Node, Promise<void>>()
  private readonly syncedDrafts = new WeakSet<Draft>()
  private stopped = false

  constructor(
    private readonly replica: Replica,
    private readonly nodes: Nodes,
    private readonly fetcher: Fetcher,
    freeBytes: () => number,
  ) {
    this.saved = savedEdits(replica.database)
    this.rewrites = new Rewrites(replica.database, freeBytes)
    this.fresh = new FreshFiles(replica, nodes, (node, due) => void this.publish(node, due))
  }

  /** Takes up the drafts that an earlier run left. It must work on a full disk. */
  recover(): void {
    const { database, contents, objects } = this.replica
    for (const [key, { draft: id, inode, base, torn, continued = false, ...rest }] of scan(this.saved)) {
      const draft = contents.openDraft(id)
      const row = inode === undefined ? undefined : objects.byInode(inode)
      if (row) {
        const node = this.nodes.recovered(row)
        this.nodes.update(node, { edit: { ...rest, draft }, base })
        if (torn) this.rewrites.recover(node, torn, continued)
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

  change(node: Node, apply: (draft: Draft) => void, write?: { end: number; bytes: number }): void {
    const { database, editor, env } = this.replica
    try {
      database.transact(() => {
        const { draft, whole } = this.begin(node)
        apply(draft)
        this.rewrites.follow(node, draft.size, write?.end)
        this.setEdit(node, {
          draft,
          whole: whole || draft.size === 0,
          mtime: editor.now(),
          ctime: env.clock.now(),
        })
      })
    } catch (error) {
      if (write && this.rewrites.tear(node, write.end, write.bytes)) this.noteTorn(node)
      throw error
    }
    this.publishIn(node, node.writers > 0 ? OPEN_INTERVAL_MS : 0)
  }

  /** Call on fsync: what the writer has so far must outlast any failure to come. Throws if it will be dropped. */
  synced(node: Node): void {
    const { rewrites } = this
    if (rewrites.tornFrom(node) && !node.retired) {
      if (!rewrites.wasContinued(node)) throw new FileError('ENOSPC', 'An earlier write to this file failed')
      this.replica.database.transact(() => {
        rewrites.end(node)
        this.setEdit(node, this.begin(node))
      })
    } else if (node.edit?.draft.size !== 0) rewrites.end(node)
    if (node.edit) this.syncedDrafts.add(node.edit.draft)
  }

  /** Publishes a draft that a program has closed or synced, if the node has one. */
  finishSave(node: Node): Promise<void> | undefined {
    const draft = node.edit?.draft
    if (!draft?.size || (node.writers > 0 && !this.syncedDrafts.has(draft))) return undefined
    return this.publish(node)
  }

  /** Inside a transaction. */
  setEdit(node: Node, edit: Edit, base = node.base as Snapshot): void {
    const { draft, mtime, ctime, whole } = edit
    const inode = node.retired ? undefined : node.inode
    const torn = this.rewrites.tornFrom(node)
    const saved = { draft: draft.id, inode, base, mtime, ctime, whole }
    this.saved.put(
      sortable(draft.id),
      torn ? { ...saved, torn, continued: this.rewrites.wasContinued(node) } : saved,
    )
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
    if (node.writers === 0 && !(node.edit && this.rewrites.tornFrom(node))) this.rewrites.end(node)
    if (node.retired) {
      if (node.handles === 0 && node.edit) this.dropUnlinked(node)
    } else if (node.edit && node.writers === 0 && this.rewrites.tornFrom(node)) {
      void this.publish(node)
    } else if (node.edit) {
      if (wrote && !this.fresh.add(node)) void this.publish(node)
    } else if (wrote && node.writers === 0) this.finished.emit(node)
  }

  publishIn(node: Node, ms: number): void {
    const { clock } = this.replica.env
    const due = clock.elapsed() + ms
    const timer = this.timers.get(node)
    if (this.stopped || !node.edit || node.retired || (timer && timer.due <= due)) return
    timer?.cancel()
    this.timers.set(node, { due, cancel: clock.after(ms, () => this.fallDue(node)) })
  }

  /** Publishes all that was written before the call. A failure is kept in `problems`, and tried again. */
  async publish(node: Node, graceIsOver = false): Promise<void> {
    while (this.sealing.has(node)) await this.sealing.get(node)
    this.timers.get(node)?.cancel()
    this.timers.delete(node)
    const row = this.nodes.rowOf(node)
    if (!node.edit || !row || this.stopped) return
    if (this.rewrites.tornFrom(node)) {
      if (node.writers > 0) return
      if (!this.rewrites.wasContinued(node)) return this.abandon(node)
    }
    const sealed = this.seal(node, node.edit, row, graceIsOver)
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
    this.fresh.stop()
    for (const { cancel } of this.timers.values()) cancel()
    await Promise.all(this.sealing.values())
  }

  private fallDue(node: Node): void {
    this.timers.delete(node)
    if (node.writers > 0 && node.edit && this.rewrites.isUnderWay(node, node.edit.draft.size))
      this.publishIn(node, OPEN_INTERVAL_MS)
    else void this.publish(node)
  }

  private async seal(node: Node, edit: Edit, started: Row, graceIsOver: boolean): Promise<void> {
    const { draft } = edit
    const { revision } = draft
    await draft.seal(started.store, this.fetcher(started), (content) => {
      const row = this.nodes.rowOf(node)
      if (!row || !node.edit) return
      const complete = draft.revision === revision
      const { mtime, ctime } = complete ? node.edit : edit
      const whole = edit.whole && row.store === started.store
      const [now, body] = [amended(row, { ctime }), { content, mtime }]
      const shared = graceIsOver && complete && whole && content.size > 0 ? this.share(now, body) : undefined
      const base = shared ?? writeVersion(this.replica, now, node.base as Snapshot, body, whole)
      if (complete) this.nodes.update(node, { base })
      else this.setEdit(node, node.edit, base)
      if (complete && node.writers === 0 && this.rewrites.tornFrom(node)) this.goBack(node)
      else if (complete) this.dropEdit(node)
      this.published.emit(this.replica.objects.reload(row))
    })
  }

  private noteTorn(node: Node): void {
    try {
      this.replica.database.transact(() => this.setEdit(node, this.begin(node)))
    } catch (error) {
      this.replica.env.log.warn('cannot note that a write failed', error)
    }
  }

  private abandon(node: Node): void {
    try {
      this.replica.database.transact(() => this.goBack(node))
    } catch (error) {
      this.problems.set(node, messageOf(error))
      this.publishIn(node, RETRY_MS)
    }
  }

  /** Inside a transaction: ends a torn rewrite. If any of it was published, the whole version follows that. */
  private goBack(node: Node): void {
    const { database, env } = this.replica
    const [row, whole] = [this.nodes.rowOf(node), this.rewrites.tornFrom(node)]
    const base = node.base as Snapshot
    if (!row || !whole) return
    if (bodyKey(base.body) !== bodyKey(whole.body)) writeVersion(this.replica, row, base, whole.body, false)
    // The kernel has cached the torn bytes. A node that no longer matches its file is replaced.
    this.nodes.update(node, { base: { ...base, body: { ...base.body, content: EMPTY } } })
    this.dropEdit(node)
    this.rewrites.end(node)
    database.afterCommit(() => {
      this.voided.add(node)
      env.log.info(
        `A write to ${JSON.stringify(nameToText(row.slot?.name ?? ''))} failed, so it is as it was before`,
      )
      this.abandoned.emit()
    })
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
