import { Signal } from '../base/signal.js'
import { bodyKey } from '../model/branches.js'
import type { Name, StoreNumber } from '../model/ids.js'
import type { Position } from '../model/object.js'
import type { Uses } from '../tree/replica.js'
import { isFolder, type Row } from '../tree/rows.js'
import { locationKey, type Change, type Location } from './file-system.js'
import { inodeOf, isBeingWritten, modifiedOf, permissionsOf, type Node, type Nodes } from './nodes.js'

const MAX_NODES = 40_000

const BATCH = 32

/**
 * The kernel holds every file that was looked at until the machine runs short of memory, and each costs memory
 * here too. Beyond a budget, this asks it to let go of the oldest. They are looked up again when needed.
 */
export class NodeBudget {
  readonly evicted = new Signal<[Location]>()
  private oldest: Iterator<Node> | undefined
  private added = 0

  constructor(
    private readonly nodes: Nodes,
    private readonly changes: KernelChanges,
    private readonly maxNodes = MAX_NODES,
  ) {}

  /** Call when the kernel is given a node. */
  check(): void {
    if (this.nodes.all.size <= this.maxNodes || ++this.added % BATCH > 0) return
    // Folders and files in use cannot be evicted, so twice as many nodes are looked at as were added.
    for (let left = 2 * BATCH; left > 0; left--) {
      const next = (this.oldest ??= this.nodes.all.values()).next()
      if (next.done) this.oldest = undefined
      else this.offer(next.value)
    }
  }

  /** Folders are never evicted, since one may be a process's working directory. */
  private offer(node: Node): void {
    if (!node.base || node.viewOf || node.handles > 0 || node.edit) return
    const row = this.nodes.rowOf(node)
    const at = row && this.changes.locationOf(row)
    if (at) this.evicted.emit(at)
  }
}

/** What the kernel may have cached about one name. */
interface CachedEntry {
  readonly at: Location
  readonly inode: number
  /** The key of the content. Undefined for a folder. */
  readonly bytes: string | undefined
  readonly mode: number
  /** Undefined for a folder. */
  readonly mtime: bigint | undefined
}

const sameLocation = (a: Location, b: Location): boolean => a.parent === b.parent && a.name === b.name

function isSame(a: CachedEntry, b: CachedEntry | undefined): boolean {
  return (
    a.inode === b?.inode &&
    a.bytes === b.bytes &&
    a.mode === b.mode &&
    a.mtime === b.mtime &&
    sameLocation(a.at, b.at)
  )
}

/**
 * Works out what the kernel must be told. It notes what a slot showed before a transaction touched it and
 * compares afterwards, so every cause of a change, direct or derived, is covered in one way.
 */
export class KernelChanges {
  readonly changed = new Signal<[Change]>()
  /** The names that this transaction has touched, and what each showed before. */
  private watched = new Map<string, { folder: Node; name: Name; before: CachedEntry[] }>()
  /** The nodes whose mode or times have changed in this transaction. */
  private restated = new Set<Node>()
  private due = false
  /**
   * The names that the kernel updates by itself for the request that is being served, and so need not be told of. It is
   * undefined between requests.
   */
  private own: readonly Location[] | 'all' | undefined

  constructor(
    private readonly replica: Uses<'entries' | 'feed' | 'objects'>,
    private readonly nodes: Nodes,
  ) {
    replica.feed.preview({
      slotWillChange: (store, position) => this.watch(store, position),
      rowWillChange: (before, after) => this.compareRows(before, after),
    })
  }

  /** Runs a transaction for a request of the kernel, which will update its own cache for `names`. */
  serve<Result>(names: readonly Location[] | 'all', change: () => Result): Result {
    const outer = this.own
    this.own = names
    try {
      return this.replica.database.transact(change)
    } finally {
      this.own = outer
    }
  }

  /**
   * After a rename or a delete the kernel believes that a name leads to `node`, or to nothing. This corrects it if
   * that is wrong: a deleted file can give way to a version that its deleter never saw, and a view can become a file.
   */
  correct(at: Location, node: Node | undefined): void {
    const folder = this.nodes.rowOf(this.nodes.get(at.parent))
    const entry = folder && this.replica.entries.find(folder, at.name)
    const now = entry?.row.presence === 'expelled' ? undefined : entry
    if (now && !node) this.changed.emit({ type: 'added', at, folder: !now.row.shown })
    if (!node || (now && inodeOf(now) === node.inode && this.nodes.rowOf(node))) return
    if (now) this.changed.emit({ type: 'replaced', at, node: node.id })
    else this.changed.emit({ type: 'removed', at, folder: !node.base, node: node.id })
  }

  /** Makes the kernel forget what it has cached for a name, once the transaction has committed. */
  drop(folder: Row, name: Name): void {
    const node = this.nodes.byInode(this.replica.objects.outer(folder).inode)
    if (!node) return
    const change = { type: 'moved', from: { parent: node.id, name }, folder: false } as const
    this.replica.database.afterCommit(() => this.changed.emit(change))
  }

  /** Tells the kernel that the name which led to a file's node leads to other bytes. */
  replaced(node: Node): void {
    const row = this.replica.objects.byInode(node.inode)
    const at = row && this.locationOf(row)
    if (at) this.changed.emit({ type: 'replaced', at, node: node.id })
  }

  /** The name of an object, if the kernel holds its folder. */
  locationOf(row: Row): Location | undefined {
    const { objects } = this.replica
    row = objects.outer(row)
    const parent = row.slot && objects.parentOf(row)
    const folder = parent && this.nodes.byInode(objects.outer(parent).inode)
    const name = folder && this.replica.entries.nameOf(row)
    return folder && name ? { parent: folder.id, name } : undefined
  }

  private watch(store: StoreNumber, { parent, name }: Position): void {
    if (this.own === 'all') return
    const row = this.replica.objects.get({ store, id: parent })
    const folder = row && this.nodes.byInode(this.replica.objects.outer(row).inode)
    if (!folder) return
    const key = locationKey({ parent: folder.id, name })
    if (this.watched.has(key)) return
    this.watched.set(key, { folder, name, before: this.look(folder, name) })
    this.compareSoon()
    // If this name has the form of a Bitbox name, the view or clashing object that had it gets another.
    for (const slot of this.replica.entries.slotsBehind(row, name)) this.watch(store, slot)
  }

  private compareRows(before: Row, after: Row): void {
    const node = this.own ? undefined : this.nodes.byInode(this.replica.objects.outer(after).inode)
    if (!node || node.edit) return
    const same = before.ctime === after.ctime && permissionsOf(before) === permissionsOf(after)
    if (same && modifiedOf(before) === modifiedOf(after)) return
    this.restated.add(node)
    this.compareSoon()
  }

  private compareSoon(): void {
    if (this.due) return
    this.due = true
    this.replica.database.onRollback(() => this.reset())
    this.replica.database.afterCommit(() => this.compare())
  }

  private reset(): void {
    this.watched = new Map()
    this.restated = new Set()
    this.due = false
  }

  private look(folder: Node, name: Name): CachedEntry[] {
    const outer = this.replica.objects.byInode(folder.inode)
    const row = outer && this.replica.objects.inner(outer)
    const entries = row ? this.replica.entries.at(row.store, { parent: row.id, name }) : []
    const cached: CachedEntry[] = []
    for (const entry of entries) {
      const { shown, presence } = entry.row
      if (presence === 'expelled') continue
      cached.push({
        at: { parent: folder.id, name: entry.name },
        inode: inodeOf(entry),
        bytes: entry.branch?.key ?? (shown && bodyKey(shown.body)),
        mode: permissionsOf(entry.row),
        mtime: shown && modifiedOf(entry.row),
      })
    }
    return cached
  }

  private compare(): void {
    const { watched, restated } = this
    this.reset()
    const own = typeof this.own === 'object' ? this.own : []
    const [before, after] = [new Map<string, CachedEntry>(), new Map<string, CachedEntry>()]
    const note = (index: Map<string, CachedEntry>, cached: CachedEntry[]): void => {
      for (const it of cached)
        if (!own.some((at) => sameLocation(at, it.at))) index.set(locationKey(it.at), it)
    }
    for (const slot of watched.values()) {
      const now = this.look(slot.folder, slot.name)
      if (now.length === slot.before.length && now.every((it, index) => isSame(it, slot.before[index])))
        continue
      note(before, slot.before)
      note(after, now)
    }
    if (before.size + after.size > 0) this.tell(before, after)
    for (const node of restated) {
      const row = this.nodes.rowOf(node)
      if (row) this.changed.emit({ type: 'attributes', node: node.id, at: this.locationOf(row) })
    }
  }

  /** Turns the differences between two sets of entries into changes. What leaves is reported before what arrives. */
  private tell(before: Map<string, CachedEntry>, after: Map<string, CachedEntry>): void {
    const arrived = new Map([...after].filter(([key, now]) => before.get(key)?.inode !== now.inode))
    const arrivals = new Map([...arrived.values()].map((now) => [now.inode, now]))
    const changes: Change[] = []

    for (const [key, old] of before) {
      const now = after.get(key)
      const node = this.nodes.byInode(old.inode)
      if (now?.inode === old.inode && now.bytes === old.bytes) {
        // Only the mode or mtime may have changed. If the kernel holds no node for the file, it has nothing to forget,
        // but a program that is watching the folder must still get an event.
        if (!node && !isSame(now, old)) changes.push({ type: 'attributes', at: old.at })
        continue
      }
      const folder = old.bytes === undefined
      const lives = this.livesOn(node)
      const moved = arrivals.get(old.inode)
      if (now?.inode === old.inode) {
        if (!lives) changes.push({ type: 'replaced', at: old.at, node: node?.id })
      } else if (lives || (moved && !node)) {
        changes.push({ type: 'moved', from: old.at, to: moved?.at, folder })
        if (moved) arrived.delete(locationKey(moved.at))
      } else {
        if (node && !isBeingWritten(node)) this.nodes.retire(node, 'replaced')
        const replaced =
          !folder && now?.bytes !== undefined && !this.nodes.byInode(now.inode) && arrived.delete(key)
        changes.push(
          replaced
            ? { type: 'replaced', at: old.at, node: node?.id }
            : { type: 'removed', at: old.at, folder, node: node?.id },
        )
      }
    }
    for (const change of changes) this.changed.emit(change)
    for (const { at, bytes } of arrived.values())
      this.changed.emit({ type: 'added', at, folder: bytes === undefined })
  }

  /** Whether some name still leads to the node. */
  private livesOn(node: Node | undefined): boolean {
    const inner = node && this.nodes.rowOf(node)
    const row = inner && this.replica.objects.outer(inner)
    if (!row?.slot || row.presence === 'expelled') return false
    return !isFolder(row) || row.inode === node?.inode
  }
}
