import { LRUCache } from 'lru-cache'
import { bodyKey, type SeenBody } from '../model/branches.js'
import { kindOf, type Name } from '../model/ids.js'
import type { Position } from '../model/object.js'
import type { Replica } from '../tree/replica.js'
import { inConflict, slotKey, type FormerIdentity, type Row } from '../tree/rows.js'
import type { AtomicSave } from './atomic-save.js'
import type { LocalObjects } from './local-objects.js'
import type { Nodes } from './nodes.js'

/** The steps of one save lie within this time of each other. */
const SAVE_MS = 60_000
/** How long peers are kept from hearing that a document is gone, once its successor has appeared. */
const HOLD_BACK_MS = 250
const REMEMBERED = 4096
const REMEMBERED_VERSIONS = 8
const SCRATCH_NAME = /^[.~#]|[~#]$|tmp|temp|\.(new|part|partial|save|lock)$|^sed[A-Za-z0-9]{6}$/i

interface Removal extends FormerIdentity {
  readonly time: number
}

/**
 * Recognises the ways in which programs save: a new file renamed over the document; or the document deleted or
 * renamed away, and a new file put in its place. A wrong guess changes only which history a file joins.
 */
export class SaveDetector {
  /** When this device made and last wrote each new file, by inode. */
  private readonly made = new LRUCache<number, { readonly created: number; readonly written: number }>({
    max: REMEMBERED,
  })
  /** What open or lately used documents showed until another device's version took over, by inode. */
  private readonly overtaken = new LRUCache<number, { readonly until: number; readonly shown: SeenBody }[]>({
    max: REMEMBERED,
  })
  /** When each new file was last renamed, by inode. */
  private readonly renamed = new LRUCache<number, number>({ max: REMEMBERED })
  /** Shared files that lately left a slot, by the slot. */
  private readonly left = new LRUCache<string, Removal>({ max: REMEMBERED })
  /** The same for those that were renamed, by inode. */
  private readonly aside = new LRUCache<number, Removal>({ max: REMEMBERED })

  constructor(
    private readonly replica: Replica,
    private readonly atomicSave: AtomicSave,
    private readonly localObjects: LocalObjects,
    nodes: Nodes,
  ) {
    replica.feed.on((before, after) => {
      if (!before?.shown || !after?.shown || !nodes.byInode(after.inode)) return
      if (bodyKey(before.shown.body) === bodyKey(after.shown.body)) return
      const { dots } = after.shown
      const author = after.state.body?.heads.find(({ dot }) => dots.includes(dot))?.device
      const earlier = (this.overtaken.get(after.inode) ?? []).slice(-REMEMBERED_VERSIONS)
      if (!author || author === replica.identity.device) this.overtaken.delete(after.inode)
      else
        this.overtaken.set(after.inode, [
          ...earlier,
          { until: replica.env.clock.elapsed(), shown: before.shown },
        ])
    })
  }

  created(row: Row): void {
    const now = this.replica.env.clock.elapsed()
    this.made.set(row.inode, { created: now, written: now })
    this.arrived(row)
  }

  written(row: Row): void {
    const made = this.made.get(row.inode)
    if (made) this.made.set(row.inode, { ...made, written: this.replica.env.clock.elapsed() })
  }

  moved(row: Row): void {
    if (this.isNew(row)) this.renamed.set(row.inode, this.replica.env.clock.elapsed())
  }

  /** Call before a file is deleted or renamed. */
  leaving(row: Row, how: 'deleted' | 'renamed'): void {
    if (!isDocument(row)) return
    const removal = { ...this.localObjects.identityOf(row), time: this.replica.env.clock.elapsed() }
    this.left.set(slotKey(row.store, removal.at), removal)
    if (how === 'renamed') this.aside.set(row.inode, removal)
  }

  /** Returns whether renaming `file` over `document` was a save, and is done. */
  renameOver(file: Row, document: Row): boolean {
    if (file.store !== document.store || !isDocument(document)) return false
    if (!this.isScratch(file, (document.slot as Position).name)) return false
    this.atomicSave.replaceContent(file, document, { base: this.shownWhenMade(file, document) })
    this.made.delete(file.inode)
    return true
  }

  /** Call once `file` has taken an empty slot. */
  arrived(file: Row): void {
    const { objects, outbox, rows } = this.replica
    const slot = file.slot as Position
    const former = this.recent(this.left.get(slotKey(file.store, slot)))
    const document = former && objects.get({ store: file.store, id: former.id })
    if (!former || !document || file.local?.was) return
    outbox.signer.postpone(HOLD_BACK_MS)
    const backup = document.slot?.parent === slot.parent && document.slot.name === `${slot.name}~`
    if (backup && this.localObjects.canWithdraw(document)) {
      this.localObjects.withdraw(
        document,
        objects.parentOf(document) as Row,
        `${slot.name}~` as Name,
        undefined,
      )
    }
    if (!this.atomicSave.canReinstate(file, former)) return
    if (file.local) rows.put({ ...objects.reload(file), local: { was: former } })
    else this.atomicSave.reinstate(objects.reload(file), former)
  }

  /** Returns whether deleting `document` ended a save that renamed it away, and is done. */
  deleteAside(document: Row): boolean {
    const former = this.recent(this.aside.get(document.inode))
    if (former?.id !== document.id) return false
    const folder = this.replica.objects.get({ store: document.store, id: former.at.parent })
    const file = folder && this.replica.entries.find(folder, former.at.name)?.row
    if (!file || file.id === document.id || !isDocument(document) || !this.isNew(file)) return false
    const named = this.renamed.get(file.inode) ?? this.made.get(file.inode)?.created ?? 0
    if (named < former.time && !this.isScratch(file, former.at.name)) return false
    this.atomicSave.reinstate(file, { ...former, id: document.id }, this.shownWhenMade(file, document))
    return true
  }

  /** Whether a file was made only to become another. */
  isScratch(file: Row, becomes: Name): boolean {
    if (file.local) return kindOf(file.id) === 'file' && !file.local.special
    const { name } = file.slot as Position
    const named = SCRATCH_NAME.test(name) || (name !== becomes && name.startsWith(becomes))
    return this.isNew(file) && (named || this.replica.editor.isUnsent(file))
  }

  /** A version that arrived in the middle of a save is not one that the saving program read. */
  private shownWhenMade(file: Row, document: Row): SeenBody | undefined {
    const created = this.made.get(file.inode)?.created ?? Infinity
    return this.overtaken.get(document.inode)?.find(({ until }) => until > created)?.shown
  }

  private isNew(file: Row): boolean {
    const time = this.made.get(file.inode)?.written
    return time !== undefined && this.replica.env.clock.elapsed() - time < SAVE_MS && !inConflict(file)
  }

  private recent(removal: Removal | undefined): Removal | undefined {
    return removal && this.replica.env.clock.elapsed() - removal.time < SAVE_MS ? removal : undefined
  }
}

function isDocument(row: Row): boolean {
  return kindOf(row.id) === 'file' && !row.local && !!row.slot
}
