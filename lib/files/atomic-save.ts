import { must } from '../base/assert.js'
import { bodyKey, branchesOf, extendedOf, seenBodyOf, type SeenBody } from '../model/branches.js'
import { samePosition, type Place } from '../model/object.js'
import { ABSORBED, destinationOf, movedPlace, restatedPlace } from '../model/places.js'
import { placeOf } from '../tree/editor.js'
import type { Uses } from '../tree/replica.js'
import { isHeld, type FormerIdentity, type Row } from '../tree/rows.js'
import type { Edits } from './edits.js'
import { isBeingWritten, modifiedOf, permissionsOf, slotOf, type Nodes } from './nodes.js'
import { writeVersion } from './version-writer.js'

type Parts = Uses<'objects' | 'rows' | 'stores' | 'localContent' | 'author' | 'editor'>

/**
 * Many programs save by writing a new file and putting it in the place of the old one, the document. Taken literally
 * that would end the document's history, and lose an edit made elsewhere at the same time. Once `SaveDetector` has
 * recognised a save, this class makes the new file the document's next version.
 */
export class AtomicSave {
  constructor(
    private readonly replica: Parts,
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

  /** Whether the document is still deleted and unchanged, and so free to come back. */
  canReinstate(file: Row, former: FormerIdentity): boolean {
    const document = this.replica.objects.get({ store: file.store, id: former.id })
    if (!document || document.slot || document.local) return false
    // If another device deleted it while a program here is writing it, those writes will bring it back instead.
    const node = this.nodes.byInode(document.inode)
    if (node && isBeingWritten(node)) return false
    if (destinationOf(placeOf(document), this.replica.stores.latest({ number: file.store }).id)) return false
    const [branch, other] = branchesOf(document.state)
    return !other && branch?.key === former.bytes
  }
}
