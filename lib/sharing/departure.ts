import type { Call } from '../daemon/api.js'
import { count } from '../device/wording.js'
import { membersOf, registerIn } from '../model/access.js'
import { branchesOf } from '../model/branches.js'
import { UserError } from '../model/errors.js'
import type { Name } from '../model/ids.js'
import type { Position } from '../model/object.js'
import { trashedPlace } from '../model/places.js'
import { dotsOf } from '../model/register.js'
import { placeOf } from '../replica/editor.js'
import type { Replica } from '../replica/replica.js'
import { isFolder, type Row } from '../replica/rows.js'
import type { Store } from '../replica/stores.js'
import { sleep } from '../replica/timers.js'
import { MAX_ASKED, type Holding } from '../sync/messages.js'
import type { Peers } from '../sync/peers.js'
import type { Vfs } from '../vfs/vfs.js'
import type { Members } from './members.js'

const DELIVERY_MS = 10_000
const POLL_MS = 200

/** Leaves a store. It deletes the anchor; the custodian on each of the user's devices does the rest. */
export class Departure {
  constructor(
    private readonly replica: Replica,
    private readonly vfs: Vfs,
    private readonly peers: Peers,
    private readonly members: Members,
  ) {}

  /** Returns whether the files stay, as they do when there is nobody else to have them. */
  async leave(store: Store, force: boolean, call: Call): Promise<boolean> {
    const { identity, stores, objects, author, database } = this.replica
    const belongs = !!stores.ownRole(store.number)
    const alone = belongs && membersOf(store.access).length === 1
    if (alone) await this.unshare(store)
    else if (belongs) {
      this.members.requireAnotherOwner(store, identity.user)
      if (!force) await this.requireDelivered(store, call)
    }
    database.transact(() => {
      const anchor = this.replica.editor.prepareToLeave(objects.outer(objects.rootFolder(store.number)))
      const seen = dotsOf(
        registerIn((stores.get(store.number) as Store).access.members, identity.user.id)?.heads,
      )
      author.write(anchor, {
        place: trashedPlace(placeOf(anchor), objects.positionOf(anchor) as Position, seen),
      })
    })
    return alone
  }

  private async unshare(store: Store): Promise<void> {
    const { objects, editor, entries } = this.replica
    const root = objects.rootFolder(store.number)
    await this.vfs.fetchBeneath(root).catch(() => {
      throw new UserError(
        'Some files of this folder are not on this device. Bring your other devices online first.',
      )
    })
    this.vfs.changes.serve('all', () => {
      const anchor = objects.outer(root)
      const name = entries.nameOf(anchor) as Name
      objects.put({ ...anchor, inode: objects.newInode() })
      const parts = this.vfs.locals.partsOf(objects.reload(root))
      const folder = editor.create('folder', objects.parentOf(anchor) as Row, name, parts, {
        inode: anchor.inode,
      })
      this.vfs.relocator.follow(root, editor.claim(folder), { known: true })
    })
    await this.vfs.relocator.finish()
  }

  /** Once this user is out, nobody will fetch from their devices again. */
  private async requireDelivered(store: Store, call: Call): Promise<void> {
    const { clock } = this.replica.env
    const started = clock.elapsed()
    for (let left = await this.undelivered(store); left > 0; left = await this.undelivered(store)) {
      if (this.others(store).length === 0 || clock.elapsed() - started > DELIVERY_MS) {
        throw new UserError(
          `You wrote ${count(left, 'file')} there that no other member who is online has. Try again when one has ` +
            'caught up, or use --force to leave without delivering them.',
        )
      }
      call.progress(`Waiting for another member to fetch ${count(left, 'file')}`)
      await sleep(clock, POLL_MS)
    }
  }

  private others(store: Store): ReturnType<Peers['in']> {
    const members = membersOf(store.access).filter(({ id }) => id !== this.replica.identity.user.id)
    return this.peers.in(store).filter(({ card }) => members.some(({ id }) => id === card?.user.id))
  }

  private async undelivered(store: Store): Promise<number> {
    const { objects, identity } = this.replica
    let total = 0
    let holdings: Holding[] = []
    const ask = async (): Promise<void> => {
      for (const peer of this.others(store)) {
        const reply =
          holdings.length > 0 &&
          (await peer.request('keeps', { store: store.id, holdings }).catch(() => false))
        holdings = holdings.filter((_, index) => typeof reply !== 'object' || !reply.answers[index])
      }
      total += holdings.splice(0).length
    }
    for (const row of objects.subtree(objects.rootFolder(store.number))) {
      for (const { version } of row.local || isFolder(row) ? [] : branchesOf(row.state)) {
        const own = identity.cardOf(version.device)?.user.id === identity.user.id
        if (own && version.value.content.size > 0)
          holdings.push({ object: row.id, content: version.value.content })
        if (holdings.length === MAX_ASKED) await ask()
      }
    }
    await ask()
    return total
  }
}
