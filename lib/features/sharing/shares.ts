import { must } from '../../base/assert.js'
import type { Call } from '../../base/call.js'
import { sleep } from '../../base/environment.js'
import { UserError } from '../../base/errors.js'
import type { Vfs } from '../../files/vfs.js'
import type { Ref } from '../../log/keys.js'
import { hasArrived, ROOT_STORE, type Store } from '../../log/stores.js'
import { NO_ACCESS, storeIdOf, type Role } from '../../members/access.js'
import { NONCE_BYTES } from '../../members/entries.js'
import {
  cutName,
  isValidName,
  kindOf,
  MAX_NAME_BYTES,
  type Name,
  type ObjectId,
  type Path,
  type StoreId,
} from '../../model/ids.js'
import type { Position } from '../../model/object.js'
import { nextStay, winningPlace } from '../../model/places.js'
import { locate, quoted } from '../../tree/entries.js'
import type { Uses } from '../../tree/replica.js'
import { isFolder, type Row } from '../../tree/rows.js'
import type { Code } from './codes.js'
import type { Invitations } from './invitations.js'
import type { Members } from './members.js'

type Parts = Uses<
  | 'identity'
  | 'objects'
  | 'rows'
  | 'stores'
  | 'localContent'
  | 'entries'
  | 'memberLog'
  | 'outbox'
  | 'author'
  | 'editor'
  | 'migrator'
>

const POLL_MS = 20
const MEMBER_LIST_MS = 30_000

/** Turns folders into stores, invites people to them, and joins other people's. */
export class Shares {
  constructor(
    private readonly replica: Parts,
    private readonly vfs: Vfs,
    private readonly members: Members,
    private readonly invitations: Invitations,
  ) {}

  /** The shared store whose folder a path names. */
  storeAt(path: Path): Store {
    const { objects, stores, entries } = this.replica
    const root = objects.inner(locate(this.replica, path).row)
    if (root.store === ROOT_STORE)
      throw new UserError(`${quoted(path)} is not shared. To share it: bbfs share DIR`)
    if (objects.outer(root) !== root) return must(stores.get(root.store), 'a row is in a store')
    const top = entries.pathOf(objects.rootFolder(root.store)) ?? []
    throw new UserError(`${quoted(path)} lies inside the shared folder ${quoted(top)}. Name that folder.`)
  }

  async invite(path: Path, role: Role, lifetimeMs: number): Promise<{ code: Code; store: StoreId }> {
    const { row, name } = locate(this.replica, path)
    if (kindOf(row.id) !== 'anchor') await this.makeStore(row, name, path)
    const store = this.storeAt(path)
    this.members.requireOwner(store, 'invite people')
    const code = this.invitations.create('share', lifetimeMs, { store: store.id, role, name })
    await this.replica.database.durable()
    return { code, store: store.id }
  }

  async join(code: Code, path: Path | undefined, timeoutMs: number, call: Call): Promise<Store> {
    const { objects, stores, database, outbox, memberLog, env } = this.replica
    if (path) this.placeFor(path)
    const { certificate, share, entries = [] } = await this.invitations.redeem(code, timeoutMs, call)
    if (!share) throw new UserError('The other device did not name a folder. Ask for a new invitation.')
    while (stores.byId(share.store)?.abandoned) {
      if (call.signal.aborted) throw new UserError('The folder was not joined. Use the invitation again.')
      call.progress('Waiting for the copy that you left to be cleared away')
      await sleep(env.clock, POLL_MS)
    }
    // An inviter is trusted with the store that they name until its member list arrives. A dishonest one could name a
    // store that is here already, in order to read it. So they are refused unless they are a member of it.
    const known = stores.byId(share.store)
    if (
      known &&
      (known.number === ROOT_STORE || (stores.ownRole(known.number) && !stores.mayRead(known, certificate)))
    ) {
      throw new UserError(
        'The other device named a folder that you have already and that is not theirs to share. ' +
          'Nothing has changed here. If `bbfs status` says that the folder has split, do as it says, ' +
          'and then use this invitation again.',
      )
    }
    const store = database.transact(() => {
      if (!objects.get(anchorRef(share.store))?.slot)
        this.writeAnchor(share.store, this.clearPlace(path, share.name))
      outbox.commitNow(stores.root, [{ type: 'certificate', certificate, store: share.store }])
      const joined = stores.ensure(share.store)
      memberLog.take(joined, entries, known && hasArrived(known) ? 'outsider' : 'member')
      return joined
    })
    call.progress('Accepted. Waiting for the list of members.')
    const started = env.clock.elapsed()
    const ready = (): boolean => !!stores.ownRole(store.number)
    while (!ready() && env.clock.elapsed() - started < MEMBER_LIST_MS && !call.signal.aborted) {
      await sleep(env.clock, POLL_MS)
    }
    await database.durable()
    return stores.get(store.number) ?? store
  }

  /** Writes the anchor that puts a store in the user's tree. `from` is the folder that it takes the place of. */
  private writeAnchor(store: StoreId, at: Position, from?: Row): Row {
    const { objects, author, editor, stores } = this.replica
    const row = objects.get(anchorRef(store)) ?? objects.blank(anchorRef(store), from?.inode)
    const left = winningPlace(row.state)?.value
    const place = { ...at, moves: 0, born: false, journey: left && nextStay(left, stores.root.id) }
    return editor.claim(author.write({ ...row, presence: from?.presence }, { place }))
  }

  /** Makes a new store, and migrates all that the folder holds into it. */
  private async makeStore(row: Row, name: Name, path: Path): Promise<void> {
    const { objects, stores, identity, memberLog, author, migrator, localContent, env, rows } = this.replica
    const refuse = (reason: string): never => {
      throw new UserError(`${quoted(path)} cannot be shared: ${reason}`)
    }
    if (path.length === 0) refuse('it is the whole folder. Share a folder inside it.')
    if (!isFolder(row)) refuse('it is not a folder. Put it in a folder, and share that.')
    if (row.store !== ROOT_STORE)
      refuse('it lies inside a shared folder, and shares do not nest. Move it out first.')
    if (objects.holdsAnchor(row))
      refuse('it holds a shared folder, and shares do not nest. Move that out first.')
    if (row.local) refuse('a rule in .bbfsignore keeps it on this device.')
    if (localContent.presenceOf(row) === 'expelled') refuse('it is expelled. Run `bbfs admit` on it first.')

    // Preparing the move can rename the folder's neighbours. It is done outside `serve`, so that the kernel is told.
    const folder = this.replica.database.transact(() => this.replica.editor.prepareToLeave(row))
    this.vfs.changes.serve('all', () => {
      const founding = {
        founder: identity.user.id,
        nonce: env.random(NONCE_BYTES).toString('hex'),
        folder: row.id,
      }
      const store = stores.caughtUp(stores.ensure(storeIdOf(founding)))
      const members = [{ ...identity.user, role: 'owner', revision: 0 } as const]
      memberLog.append(store, { type: 'open', list: { ...NO_ACCESS, founding, members } })
      const root = author.write(objects.rootFolder(store.number), this.vfs.localObjects.partsOf(row))
      const migration = migrator.nextMigration(folder, root)
      rows.renumber(folder)
      this.writeAnchor(
        store.id,
        { parent: must(folder.slot, 'a folder that is being shared shows').parent, name },
        folder,
      )
      this.vfs.mover.follow(folder, root, { known: true, journey: migration })
    })
    await this.vfs.mover.finish()
  }

  /**
   * Where a joined folder would go. An empty folder may be there already. `join` calls this first, so that a bad path
   * does not use up the code.
   */
  private placeFor(path: Path): { at: Position; empty?: Row } {
    const { objects, entries, localContent } = this.replica
    const name = path.at(-1)
    if (!name || !isValidName(name))
      throw new UserError('Name a new folder inside the mount, such as ~/Shared/Team.')
    const parent = objects.inner(locate(this.replica, path.slice(0, -1)).row)
    const refuse = (reason: string): never => {
      throw new UserError(`The folder cannot be put at ${quoted(path)}: ${reason}. Choose another place.`)
    }
    if (!isFolder(parent)) refuse('that is inside a file')
    if (parent.store !== ROOT_STORE) refuse('that is inside another shared folder, and shares do not nest')
    if (parent.local || localContent.presenceOf(parent) === 'expelled')
      refuse('the folder above it is not synced here')
    const empty = entries.find(parent, name)?.row
    if (empty && (kindOf(empty.id) !== 'folder' || objects.hasChildren(empty)))
      refuse('something is there already')
    return { at: { parent: parent.id, name }, empty }
  }

  /** Inside a transaction: frees the place that the user chose, or finds a free one at the top of the mount. */
  private clearPlace(path: Path | undefined, name: Name): Position {
    const { objects, entries, editor } = this.replica
    if (!path) {
      const root = objects.rootFolder()
      return { parent: root.id, name: entries.unusedName(root, cutName(name, MAX_NAME_BYTES - 8)) }
    }
    const { at, empty } = this.placeFor(path)
    if (empty) editor.remove(empty)
    return at
  }
}

/** An anchor has the id of its store. */
export function anchorRef(store: StoreId): Ref {
  return { store: ROOT_STORE, id: store as string as ObjectId }
}
