/** What a device does about member logs without being asked, and what it tells its user about them. */
import { hasArrived, hasLeft, ROOT_STORE, type Store } from '../../log/stores.js'
import { compareEnrolments, enrolmentIn, isRevoked, userRole } from '../../members/access.js'
import { deviceOf, type Certificate } from '../../members/certificates.js'
import type { Entry } from '../../members/entries.js'
import { subjectOf, type Split } from '../../members/member-graph.js'
import type { DeviceId } from '../../model/ids.js'
import type { Peers } from '../../sync/peers.js'
import { describe } from '../../tree/entries.js'
import type { Uses } from '../../tree/replica.js'
import type { Members } from './members.js'
import type { UnseenSnapshots } from './unseen-snapshots.js'

type Parts = Uses<'identity' | 'stores' | 'memberLog' | 'objects' | 'entries'>

/** For this long after a removal, a split is looked for and reported. */
const RECENT_MS = 30 * 24 * 60 * 60_000
const MENDING =
  'No file is lost. To work together again, agree on one side. Each member on the other side copies out their ' +
  'changes, runs `bbfs leave --force` on the folder, and is invited again.'

export class MemberUpkeep {
  constructor(
    private readonly replica: Parts,
    private readonly peers: Peers,
    private readonly members: Members,
    private readonly unseenSnapshots: UnseenSnapshots,
  ) {}

  /** Inside a transaction: signs the entries that a store's log lacks. One that becomes void is thus signed again. */
  update(store: Store): void {
    const { identity, stores, memberLog } = this.replica
    memberLog.openFromPrior(store)
    if (stores.roleOf(store, identity.certificate)) this.unseenSnapshots.drop(store)
    const { access } = stores.latest(store)
    const isMember =
      !!userRole(access, store.id, identity.user.id) && !isRevoked(access, identity.certificate)
    if (!isMember || store.number === ROOT_STORE || !memberLog.of(store).isOpen) return
    this.repeatRevocations(store)
    this.repeatEnrolments(store)
    if (stores.ownRole(store.number) !== 'owner') return
    for (const entry of memberLog.of(store).unconfirmed()) {
      const user = subjectOf(entry)
      if (user !== identity.user.id) memberLog.append(store, { type: 'confirm', user, entry: entry.id })
    }
  }

  /**
   * Devices that are out of a store, or that put this one out. They are not called, but their calls are answered, so
   * that either side can learn of a removal or of its undoing.
   */
  formerPeers(strangers: readonly Certificate[]): DeviceId[] {
    const { stores, memberLog } = this.replica
    const wasPeer = (it: Certificate) => (store: Store) =>
      stores.mayRead(store, it) || memberLog.of(store).proofFor(it).length > 0
    return strangers.filter((it) => stores.all().some(wasPeer(it))).map(deviceOf)
  }

  /**
   * Devices that this user has lately removed, and that could have removed this one at the same time. Then neither
   * side would call the other, and nobody would learn of the split. So they are called, though they share nothing.
   */
  possibleRemovers(strangers: readonly Certificate[]): DeviceId[] {
    const { stores, identity, memberLog } = this.replica
    const removersIn = (store: Store): Certificate[] => {
      const graph = memberLog.of(store)
      return graph.standingEntries().flatMap((entry) => {
        const { change, author, parents } = entry
        if (author.user.id !== identity.user.id || !this.isRecent(store, entry)) return []
        if (change.type === 'revoke') return strangers.filter((it) => deviceOf(it) === change.device)
        if (change.type !== 'member' || change.role !== 'none') return []
        const theirs = strangers.filter(({ user }) => user.id === change.user)
        return theirs.filter((it) => graph.roleAfter(parents, it) === 'owner')
      })
    }
    const own = stores.all().filter((store) => !store.dismissedBy && stores.ownRole(store.number))
    return strangers.length === 0 ? [] : [...new Set(own.flatMap(removersIn).map(deviceOf))]
  }

  /** Whether some who are on the member list may be on another side of a split, however long ago it was. */
  isSplit(store: Store): boolean {
    return this.unmendedSplits(store).length > 0 || this.peers.apartIn(store).length > 0
  }

  /** A sentence for `status` on each split. */
  problems(): string[] {
    const { stores } = this.replica
    return stores.all().flatMap((store) => {
      if (hasLeft(store) || (!hasArrived(store) && store.number !== ROOT_STORE)) return []
      const splits = this.unmendedSplits(store).filter(({ lost }) => this.isRecent(store, lost))
      const sentences = splits.map((split) => this.explain(store, split))
      const apart = this.peers.apartIn(store).map(({ device }) => this.replica.identity.nameOf(device))
      if (sentences.length > 0 || apart.length === 0) return sentences
      return (
        `This device and ${apart.join(', ')} disagree on who belongs to ${this.nameOf(store)}, and do not sync it. ` +
        MENDING
      )
    })
  }

  private explain(store: Store, { kept, lost }: Split): string {
    const { identity } = this.replica
    if (kept.change.type === 'revoke' || lost.change.type === 'revoke') {
      const [one, other] = [kept, lost].map(({ author }) => identity.nameOf(deviceOf(author)))
      return (
        `The devices ${one} and ${other} each removed the other. This device is on the side of ${one}, and does not sync ` +
        `with ${other} or with devices on its side. No file is lost. If you trust ${other}, mount a new --home there, ` +
        'link it, and copy its files over. If it was stolen and you have a recovery key, run ' +
        `\`bbfs devices remove ${other} --key KEY\` on one of your devices.`
      )
    }
    const [one, other] = [kept, lost].map(({ author }) => `${author.user.name} (on ${author.name})`)
    return (
      `${this.nameOf(store)} has split in two, because ${one} and ${other} each removed or demoted the other. This device ` +
      `is on the side of ${one}, and syncs the folder only with that side. ${MENDING}`
    )
  }

  private unmendedSplits(store: Store): Split[] {
    const splits = this.replica.memberLog.of(store).splits()
    return splits.filter((split) => !this.isMended(store, split))
  }

  /** Whether the one who lost has since been given a role, or has been removed with a recovery key. */
  private isMended(store: Store, { lost }: Split): boolean {
    const graph = this.replica.memberLog.of(store)
    return graph.standingEntries().some(({ change, id, author }) => {
      if (change.type === 'revoke') return author.dormant && change.device === deviceOf(lost.author)
      return change.type === 'member' && change.user === lost.author.user.id && graph.follows(id, lost.id)
    })
  }

  private nameOf({ number }: Store): string {
    if (number === ROOT_STORE) return 'your own folder'
    return `"${describe(this.replica, this.replica.objects.rootFolder(number))}"`
  }

  private isRecent(store: Store, { id }: Entry): boolean {
    const { env, memberLog } = this.replica
    return env.clock.now() - memberLog.timeOf(store, id) < RECENT_MS
  }

  private repeatRevocations(store: Store): void {
    const { stores, memberLog, identity } = this.replica
    const { root } = stores
    for (const revocation of root.access.revocations) {
      const { access } = stores.latest(store)
      const { user, device } = revocation
      if (memberLog.of(store).logged.revocations.some((it) => it.user === user && it.device === device))
        continue
      // The share may have heard sooner than the root store that the device which made this removal was itself removed.
      const signers = memberLog
        .of(root)
        .standingEntries()
        .flatMap(({ change, author }) => (change.type === 'revoke' && change.device === device ? author : []))
      const isDoubtful = (it: Certificate): boolean => isRevoked(access, it) && !isRevoked(root.access, it)
      if (signers.length > 0 && signers.every(isDoubtful)) continue
      if (!isRevoked(root.access, identity.certificate)) this.members.revoke(store, revocation)
    }
  }

  private repeatEnrolments(store: Store): void {
    const { stores, memberLog, identity } = this.replica
    for (const own of stores.root.access.enrolments) {
      const { user, server, active, revision } = own
      const shared = enrolmentIn(stores.latest(store).access, user, server)
      if (shared && compareEnrolments(own, shared) <= 0) continue
      const introduces = active ? identity.others().filter((it) => it.user.id === server) : []
      memberLog.append(store, { type: 'enroll', server, active, revision }, { introduces })
    }
  }
}
