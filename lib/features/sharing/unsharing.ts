/**
 * Takes a share out of the user's tree. That never writes to the share's files: a device that takes its user for the
 * only member may not have heard that someone has joined.
 */
import { must } from '../../base/assert.js'
import { UserError } from '../../base/errors.js'
import type { Vfs } from '../../files/vfs.js'
import type { Store } from '../../log/stores.js'
import { registerIn } from '../../members/access.js'
import { ROOT, type Name } from '../../model/ids.js'
import { isTrashed, nextStay, trashedPlace } from '../../model/places.js'
import { dotsOf } from '../../model/register.js'
import { placeOf } from '../../tree/editor.js'
import type { Uses } from '../../tree/replica.js'
import type { Row } from '../../tree/rows.js'
import { copyRef } from '../../tree/share-copier.js'

type Parts = Uses<'identity' | 'objects' | 'rows' | 'stores' | 'entries' | 'author' | 'editor'>

/** The name in the trash of an anchor whose files stay as an ordinary folder. */
const UNSHARED = 'unshared' as Name

/** Inside a transaction. The deletion lists the versions of the membership that it ends, so it cannot end a later one. */
export function deleteAnchor(replica: Parts, store: Store, nameInTrash?: Name): void {
  const { identity, stores, objects, editor, author } = replica
  const anchor = editor.prepareToLeave(anchorOf(replica, store))
  const { members } = must(stores.get(store.number), 'a store that is being left exists').access
  const seen = dotsOf(registerIn(members, identity.user.id)?.heads)
  const from = must(objects.positionOf(anchor), 'an anchor has a position')
  const place = trashedPlace(placeOf(anchor), from, seen, nameInTrash)
  author.write(anchor, { place: { ...place, journey: nextStay(place, stores.root.id) } })
}

/** Puts an ordinary folder, with a copy of all that the share holds, in the share's place. */
export async function unshare(replica: Parts, vfs: Vfs, store: Store): Promise<void> {
  const { objects, editor, entries, author, database, rows } = replica
  await vfs.renamer.fetchBeneath(objects.rootFolder(store.number)).catch(() => {
    throw new UserError(
      'Some files of this folder are not on this device. Bring your other devices online first.',
    )
  })
  // Another of the user's devices may have left meanwhile.
  if (!anchorOf(replica, store).slot) throw new UserError('You have just left this folder on another device.')
  // This can rename the folder's neighbours. It is done outside `serve`, so that the kernel is told of that.
  const anchor = database.transact(() => editor.prepareToLeave(anchorOf(replica, store)))
  vfs.changes.serve('all', () => {
    const at = {
      ...must(anchor.slot, 'the anchor shows'),
      name: entries.knownName(anchor),
    }
    rows.renumber(anchor)
    deleteAnchor(replica, store, UNSHARED)
    const seed = must(copySeedOf(replica, store), 'the anchor is marked as unshared')
    const folder = { ...objects.blank(copyRef(ROOT, seed), anchor.inode), presence: anchor.presence }
    editor.claim(author.write(folder, { place: { ...at, moves: 0, born: true } }))
    vfs.mover.copyShare(store.number, seed, { known: true })
  })
  await vfs.mover.finish()
}

/** The seed of the copy's ids (see `copyRef`), if the user's last leaving made the share an ordinary folder. */
export function copySeedOf(replica: Parts, store: Store): string | undefined {
  const places = anchorOf(replica, store).state.place?.heads.map(({ value }) => value)
  const place = places?.find((it) => isTrashed(it) && it.name === UNSHARED)
  return place && `${store.id} ${place.journey?.count}`
}

function anchorOf({ objects }: Parts, store: Store): Row {
  return objects.outer(objects.rootFolder(store.number))
}
