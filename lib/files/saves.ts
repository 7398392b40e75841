import { LRUCache } from 'lru-cache'
import { must } from '../base/assert.js'
import { bodyKey, branchesOf, extendedOf, seenBodyOf, type SeenBody } from '../model/branches.js'
import { kindOf, type Name } from '../model/ids.js'
import { samePosition, type Place } from '../model/object.js'
import { ABSORBED, destinationOf, movedPlace, restatedPlace } from '../model/places.js'
import { placeOf } from '../tree/editor.js'
import type { Uses } from '../tree/replica.js'
import { inConflict, isHeld, slotKey, type FormerIdentity, type Row } from '../tree/rows.js'
import type { Edits } from './edits.js'
import type { LocalObjects } from './local-objects.js'
import { isBeingWritten, modifiedOf, permissionsOf, slotOf, type Nodes } from './nodes.js'
import { writeVersion } from './version-writer.js'

type SaveParts = Uses<'objects' | 'rows' | 'stores' | 'localContent' | 'author' | 'editor'>
type Parts = Uses<'identity' | 'objects' | 'rows' | 'feed' | 'entries' | 'outbox' | 'editor'>

/** The steps of one save lie within this time of each other. */
const SAVE_MS = 60_000
/** Once a new file has taken a document's place, the next commit waits this long, so that peers do not see it gone. */
const HOLD_BACK_MS = 250
const REMEMBERED = 4096
const REMEMBERED_VERSIONS = 8
const SCRATCH_NAME = /^[.~#]|[~#]$|tmp|temp|\.(new|part|partial|save|lock)$|^sed[A-Za-z0-9]{6}$/i

/**
 * Many programs save by writing a new file and putting it in the place of the old one, the document. Taken literally
 * that would end the document's history, and lose an edit made elsewhere at the same time. Once `SaveDetector` has
 * recognised a save, this class makes the new file the document's next version.
 */
export class AtomicSave {
  constructor(
    private readonly replica: SaveParts,
    private readonly nodes: Nodes,
    private readonly edits: Edits,
  ) {}

  /**
   * `document` takes over the bytes, attributes, inode and open handles of `file`, which is removed. It stays where it
   * is unless `place` is given. `base` is the version that the program read, if that is not what the document shows now.
   */
  replaceContent(file: Row, document: Row, { place, base: read }: { place?: Place; base?: SeenBody }): void {
    const { objects, author, editor, localContent, rows } = this.replica
    const base =
      read ??
      this.nodes.seenOf(document) ??
      seenBodyOf(must(branchesOf(document.state)[0], 'a file has content'))
    const seen = must(this.nodes.seenOf(file), 'a saved file has content')
    const body = { ...seen.body, mtime: modifiedOf({ ...file, shown: seen }) }
    const whole = isHeld(file, body)
    const node = this.nodes.byInode(file.inode)
    const hadPlainName = !!file.slot && objects.candidates(file.store, file.slot)[0] === file.id

    this.replica.contents.protect(body.content)
    this.edits.unlink(document.inode)
    rows.forgetInode(document.inode)
    editor.remove(file.local ? file : rows.renumber(file), seen, ABSORBED)

    const [mode, extended] = [permissionsOf(file), extendedOf(file.state)]
    const sameExtended = JSON.stringify(extended) === JSON.stringify(extendedOf(document.state))
    const row = author.write(
      { ...objects.reload(document), inode: file.inode, ctime: file.ctime },
      {
        place,
        mode: mode === permissionsOf(document) ? undefined : mode,
        extended: sameExtended ? undefined : extended,
      },
    )
    if (place && hadPlainName) editor.claim(row)
    // A draft that is still open becomes the document's version when it is published.
    if (node?.edit) return this.edits.set(node, objects.reload(row), node.edit, base)
    const written = writeVersion(this.replica, row, base, body, whole)
    if (whole && !isHeld(objects.reload(row), body)) localContent.hold(row, bodyKey(body))
    if (node) this.nodes.update(node, { base: written })
  }

  /** Brings back a document that was moved aside or deleted, with the content of `file` and in its place. */
  reinstate(file: Row, former: FormerIdentity, base?: SeenBody): void {
    const document = this.replica.objects.reload({ store: file.store, id: former.id })
    const at = slotOf(file)
    const now = placeOf(document)
    const back = samePosition(at, former.at)
    const place = back
      ? { ...restatedPlace(former.place, at), journey: now.journey }
      : movedPlace(now, former.at, at)
    this.replaceContent(file, document, { place, base })
  }

  /**
   * Whether `file` may take over the identity of the document that `former` describes. The document must still be
   * deleted, must not have migrated, and must have no branch but the one that it showed when it left.
   */
  canReinstate(file: Row, former: FormerIdentity): boolean {
    const document = this.replica.objects.get({ store: file.store, id: former.id })
    // Once it has been forgotten, a late change can give it a row without a place.
    if (!document?.state.place || document.slot || document.local) return false
    // If another device deleted it while a program here is writing it, those writes will bring it back instead.
    const node = this.nodes.byInode(document.inode)
    if (node && isBeingWritten(node)) return false
    if (destinationOf(placeOf(document), this.replica.stores.latest({ number: file.store }).id)) return false
    const [branch, other] = branchesOf(document.state)
    return !other && branch?.key === former.bytes
  }
}

/** A document as it was just before a program deleted it or renamed it away. */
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
  /**
   * For each document that the kernel holds, by inode: the versions that it showed before peers' versions replaced
   * them, and until when. See `shownWhenMade`.
   */
  private readonly overtaken = new LRUCache<number, { readonly until: number; readonly shown: SeenBody }[]>({
    max: REMEMBERED,
  })
  /** When each new file was last renamed, by inode. */
  private readonly renamed = new LRUCache<number, number>({ max: REMEMBERED })
  /** Documents that were lately deleted or renamed away, by the slot that they left. */
  private readonly left = new LRUCache<string, Removal>({ max: REMEMBERED })
  /** Documents that were lately renamed away, by inode. */
  private readonly aside = new LRUCache<number, Removal>({ max: REMEMBERED })

  constructor(
    private readonly replica: Parts,
    private readonly atomicSave: AtomicSave,
    private readonly localObjects: LocalObjects,
    nodes: Nodes,
  ) {
    replica.feed.on((before, after) => {
      if (!before?.shown || !after?.shown || !nodes.byInode(after.inode)) return
      if (bodyKey(before.shown.body) === bodyKey(after.shown.body)) return
      const { dots } = after.shown
      const author = after.state.body?.heads.find(({ dot }) => dots.includes(dot))?.device
      if (!author || author === replica.identity.device) return void this.overtaken.delete(after.inode)
      const earlier = (this.overtaken.get(after.inode) ?? []).slice(-REMEMBERED_VERSIONS)
      const until = replica.env.clock.elapsed()
      this.overtaken.set(after.inode, [...earlier, { until, shown: before.shown }])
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

  /** If renaming `file` over `document` is a save, carries it out and returns true. */
  renameOver(file: Row, document: Row): boolean {
    if (file.store !== document.store || !isDocument(document)) return false
    if (!this.isScratch(file, slotOf(document).name)) return false
    this.atomicSave.replaceContent(file, document, { base: this.shownWhenMade(file, document) })
    this.made.delete(file.inode)
    return true
  }

  /**
   * Call once `file` has taken an empty slot. If a document has just left that slot, the file takes over its identity:
   * at once if the file is replicated already, and otherwise when it is replicated.
   */
  arrived(file: Row): void {
    const { objects, outbox, rows } = this.replica
    const slot = slotOf(file)
    const former = this.recent(this.left.get(slotKey(file.store, slot)))
    const document = former && objects.get({ store: file.store, id: former.id })
    if (!former || !document || file.local?.was) return
    outbox.signer.postpone(HOLD_BACK_MS)
    // Editors such as Emacs rename the document to `name~` and write a new file. The backup is made local-only, which
    // deletes the document from the store, so the new file can take over its identity.
    const backupName = `${slot.name}~` as Name
    const isBackup = samePosition(document.slot, { parent: slot.parent, name: backupName })
    if (isBackup && this.localObjects.canWithdraw(document)) {
      const folder = must(objects.parentOf(document), 'a backup has a parent')
      this.localObjects.withdraw(document, folder, backupName, undefined)
    }
    if (!this.atomicSave.canReinstate(file, former)) return
    if (file.local) rows.put({ ...objects.reload(file), local: { was: former } })
    else this.atomicSave.reinstate(objects.reload(file), former)
  }

  /**
   * Call this when a file is being deleted. Some programs save by renaming the document away, making a new file at its
   * name, and deleting the document. If this delete is that last step, the new file becomes the document's next
   * version, and this returns true.
   */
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

  /**
   * Whether a file that is being renamed to `becomes` looks like the temporary file of a save. It does if it is
   * local-only, or if it is new and either has a temporary name or has not been sent to any peer.
   */
  isScratch(file: Row, becomes: Name): boolean {
    if (file.local) return kindOf(file.id) === 'file' && !file.local.special
    const { name } = slotOf(file)
    const named = SCRATCH_NAME.test(name) || (name !== becomes && name.startsWith(becomes))
    return this.isNew(file) && (named || this.replica.editor.isUnsent(file))
  }

  /**
   * What the document showed when the save began, if another device's version has arrived since. The saving program
   * has not read that version, so the save must conflict with it and not replace it.
   */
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
