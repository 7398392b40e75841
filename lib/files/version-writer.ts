import { must } from '../base/assert.js'
import { Signal } from '../base/signal.js'
import { ROOT_STORE } from '../log/stores.js'
import { bodyKey, branchesOf, mtimeOf, seenBodyOf, type SeenBody } from '../model/branches.js'
import { withSuffix } from '../model/clashes.js'
import { nameToText, type Name } from '../model/ids.js'
import type { Body } from '../model/object.js'
import { dotsOf } from '../model/register.js'
import type { Collector } from '../sync/collector/collector.js'
import type { Uses } from '../tree/replica.js'
import { amended, type Row } from '../tree/rows.js'
import type { Edit, FileNode } from './nodes.js'
import type { Vfs } from './vfs.js'

/**
 * Makes `body` the version after `base`, and returns what a further write descends from. If the bytes have not changed,
 * only the mtime is written, so saving an untouched file cannot conflict with an edit on another device.
 */
export function writeVersion(
  { author, rows }: Uses<'author' | 'rows'>,
  row: Row,
  base: SeenBody,
  body: Body,
  whole: boolean,
): SeenBody {
  const [baseKey, newKey] = [bodyKey(base.body), bodyKey(body)]
  const same = branchesOf(row.state).find(({ key }) => key === baseKey)
  if (newKey !== baseKey) {
    const follows = [...new Set([...base.dots, ...dotsOf(same?.versions)])]
    const written = author.write(row, { body: { value: body, follows, whole } }, row.ctime)
    const branch = branchesOf(written.state).find(({ key }) => key === newKey)
    return seenBodyOf(must(branch, 'a version that was just written is a branch'))
  }
  if (same && mtimeOf(row.state, seenBodyOf(same)) !== body.mtime) {
    author.write(row, { touch: { mtime: body.mtime, of: same.version.dot } })
  } else rows.put(row)
  return same ? seenBodyOf(same) : base
}

/**
 * Turns a draft into chunks, and stores the result where the user can find it. Normally that is the file's next
 * version. If the rewrite failed or the file has gone, it is the file's history or a recovered file. A draft ends in
 * the same transaction that stores it.
 */
export class VersionWriter {
  /** Inside the transaction: a draft has become the row's content. */
  readonly published = new Signal<[Row]>()

  constructor(
    private readonly replica: Uses<'objects' | 'rows' | 'entries' | 'author' | 'editor'>,
    private readonly vfs: Pick<Vfs, 'nodes' | 'edits' | 'localObjects' | 'saves'>,
    private readonly collector: Pick<Collector, 'fetcher'>,
  ) {}

  /**
   * Seals the draft as it is now. A large one takes many turns, during which programs may write to the file, move it
   * or delete it. With `graceIsOver`, a new file is replicated in the same transaction.
   *
   * Returns 'again' if nothing was stored, because the file has gone and the draft has changed meanwhile.
   */
  async seal(node: FileNode, edit: Edit, graceIsOver: boolean): Promise<'again' | undefined> {
    const { nodes, localObjects, edits } = this.vfs
    const { objects } = this.replica
    const { draft } = edit
    const { revision } = draft
    const started = objects.byInode(node.inode) ?? objects.rootFolder()
    // The draft of a file that has gone is recovered in the root store, so the file's share must not serve its chunks.
    const sealedIn = node.retired && !started.slot ? ROOT_STORE : started.store
    // Chunks belong to the store in which they were fetched or sealed, and the file may have moved since.
    const isWholeIn = ({ store }: Row): boolean => store === edit.store && store === sealedIn
    let outcome: 'again' | undefined
    await draft.seal(sealedIn, this.collector.fetcher(started), (content) => {
      const row = nodes.rowOf(node)
      if (!node.edit || node.retired === 'unlinked') return
      const hasAllWrites = draft.revision === revision
      const { mtime, ctime } = hasAllWrites ? node.edit : edit
      const body = { content, mtime }
      if (!row) {
        if (hasAllWrites) this.salvage(node, node.edit, body, isWholeIn)
        else outcome = 'again'
        return
      }
      const [changed, whole] = [amended(row, { ctime }), isWholeIn(row)]
      const mayReplicate = graceIsOver && hasAllWrites && whole && content.size > 0
      const first = mayReplicate ? localObjects.replicateWith(changed, body) : undefined
      const base = first ?? writeVersion(this.replica, changed, node.base, body, whole)
      const written = objects.reload(row)
      if (hasAllWrites) edits.drop(node, base)
      else edits.set(node, written, node.edit, base)
      this.announce(written)
    })
    return outcome
  }

  private announce(row: Row): void {
    this.vfs.localObjects.consider(row)
    this.vfs.saves.written(row)
    this.published.emit(row)
  }

  /** Keeps the draft of a rewrite that failed, or of a file that has gone from this device. */
  private salvage(node: FileNode, edit: Edit, body: Body, isWholeIn: (row: Row) => boolean): void {
    const { objects, entries, editor, database, env } = this.replica
    this.vfs.edits.drop(node, { dots: [], body })
    if (body.content.size === 0) return
    let row = objects.byInode(node.inode)
    // A new file has no history until it is replicated.
    if (row?.shown && this.vfs.localObjects.replicateWith(row, row.shown.body)) row = objects.reload(row)
    const name = row?.slot?.name ?? edit.name ?? ('file' as Name)
    const quote = (name: string): string => JSON.stringify(nameToText(name))
    let where = 'its history'
    if (row?.slot && !row.local) this.keepInHistory(row, body, isWholeIn(row))
    else {
      const folder = (row?.slot && objects.parentOf(row)) ?? objects.rootFolder()
      const unused = entries.unusedName(folder, withSuffix(name, ' (recovered)'))
      // The recovered file is local-only and private, since the folder may have other readers than the file had.
      const parts = { body: { value: body, follows: [], whole: isWholeIn(folder) }, mode: 0o600 }
      const file = editor.create('file', folder, unused, parts, { local: {} })
      // An ignored file may be secret, and the rule that covered it may not cover the new name. So it stays local.
      if (edit.local === false) this.announce(file)
      where = quote(file.slot?.name ?? '')
    }
    database.afterCommit(() =>
      env.log.info(`What was written to ${quote(name)} could not replace it, and is in ${where}`),
    )
  }

  /** Adds `body` to a replicated file's history, as a branch that is discarded at once. The file keeps its bytes. */
  private keepInHistory(row: Row, body: Body, whole: boolean): void {
    const { author, editor } = this.replica
    const isBody = ({ key }: { key: string }): boolean => key === bodyKey(body)
    if (branchesOf(row.state).some(isBody)) return
    const current = row.shown && bodyKey(row.shown.body)
    const written = author.write(row, { body: { value: body, follows: [], whole } })
    const branches = branchesOf(written.state)
    const kept = branches.find(({ key }) => key === current) ?? branches.find((branch) => !isBody(branch))
    if (kept) editor.settleBranches(written, kept, branches.filter(isBody))
  }
}
