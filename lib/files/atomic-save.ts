import { bodyKey, branchesOf, extendedOf, seenBodyOf, type SeenBody } from '../model/branches.js'
import type { StoreId } from '../model/ids.js'
import { samePosition, type Place, type Position } from '../model/object.js'
import { ABSORBED, destinationOf, movedPlace, restatedPlace } from '../model/places.js'
import { placeOf } from '../tree/editor.js'
import { isHeld } from '../tree/holding.js'
import type { Replica } from '../tree/replica.js'
import type { FormerIdentity, Row } from '../tree/rows.js'
import { isBeingWritten, modifiedOf, permissionsOf, type Nodes } from './nodes.js'
import type { Publisher } from './publisher.js'
import { writeVersion } from './write-version.js'

/** Makes one file the next version of another, which is how a save keeps the document's identity. */
export class AtomicSave {
  constructor(
    private readonly replica: Replica,
    private readonly nodes: Nodes,
    private readonly publisher: Publisher,
  ) {}

  /** `document` stays where it is and takes over the bytes, attributes, inode and open handles of `file`. */
  replaceContent(file: Row, document: Row, { place, base: read }: { place?: Place; base?: SeenBody }): void {
    const { objects, author, editor, localContent, rows } = this.replica
    const base = read ?? this.nodes.seenOf(document) ?? lastSeen(document)
    const seen = this.nodes.seenOf(file) as SeenBody
    const body = { ...seen.body, mtime: modifiedOf({ ...file, shown: seen }) }
    const whole = isHeld(file, body)
    const node = this.nodes.byInode(file.inode)
    const plain = !!file.slot && objects.candidates(file.store, file.slot)[0] === file.id

    this.replica.contents.protect(body.content)
    this.publisher.unlink(document.inode)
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
    if (place && plain) editor.claim(row)
    if (node?.edit) {
      this.publisher.setEdit(node, node.edit, base)
      return
    }
    const written = writeVersion(this.replica, row, base, body, whole)
    if (whole && !isHeld(objects.reload(row), body)) localContent.hold(row, bodyKey(body))
    if (node) this.nodes.update(node, { base: written })
  }

  /** Brings a file that was moved aside or deleted back, as `file` and in its place. */
  reinstate(file: Row, former: FormerIdentity, base?: SeenBody): void {
    const document = this.replica.objects.reload({ store: file.store, id: former.id })
    const at = file.slot as Position
    const now = placeOf(document)
    const back = samePosition(at, former.at)
    const place = back
      ? { ...restatedPlace(former.place, at), journey: now.journey }
      : movedPlace(now, former.at, at)
    this.replaceContent(file, document, { place, base })
  }

  /** Whether the former file is still deleted and unchanged, and so free to come back. */
  canReinstate(file: Row, former: FormerIdentity): boolean {
    const document = this.replica.objects.get({ store: file.store, id: former.id })
    if (!document || document.slot || document.local) return false
    // Another device deleted it under a program that is writing it, and those writes will bring it back.
    const node = this.nodes.byInode(document.inode)
    if (node && isBeingWritten(node)) return false
    if (destinationOf(placeOf(document), this.replica.stores.get(file.store)?.id as StoreId)) return false
    const [branch, other] = branchesOf(document.state)
    return !other && branch?.key === former.bytes
  }
}

/** The one branch of a deleted file. */
function lastSeen(row: Row): SeenBody {
  const [branch] = branchesOf(row.state)
  if (!branch) throw new Error('a file has no content')
  return seenBodyOf(branch)
}
