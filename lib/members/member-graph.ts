/**
 * The rules of a member log. Each entry either stands or is void, and the member list is the effect of those that
 * stand.
 *
 * 1. An entry stands only if its signer had the right to make it, by the standing entries that it follows.
 * 2. An entry that removes or demotes someone *ousts* all their entries that it had not seen. An entry that a standing
 *    entry ousts is void. So nobody gets round their removal by signing entries as if from before it.
 * 3. Of standing entries that set one user's role at the same time, the lowest role holds.
 * 4. The work of someone who has lost a right stays valid as far as the entries that took that right had seen it.
 *
 * These rules give one result for one set of entries, whatever their order, unless entries oust each other in a ring.
 * Only then does order count: what stood before goes on standing, and devices that heard the other side first differ.
 */
import { must } from '../base/assert.js'
import { sha256, type Hash, type StoreId, type UserId } from '../model/ids.js'
import { compare, greatest } from '../model/register.js'
import {
  isRevoked,
  joinAccess,
  listedIn,
  NO_ACCESS,
  rank,
  revokes,
  roleIn,
  userRole,
  writes,
  type Access,
  type Listed,
  type Role,
  type Standing,
} from './access.js'
import { rootStoreOf, type Certificate } from './certificates.js'
import type { Cut, Entry } from './entries.js'

interface Node extends Entry {
  /** Its place in the order of arrival. */
  readonly position: number
  /** One bit, at that place. */
  readonly bit: bigint
  /** The bits of all the entries that it follows. */
  readonly past: bigint
}

/** Two entries that oust each other, and of which `kept` was heard first. */
export interface Split {
  readonly kept: Entry
  readonly lost: Entry
}

export class MemberGraph {
  /** The entries that no other follows, void ones too. */
  heads: readonly Hash[] = []
  /** The entry that arrived last. */
  latest: Hash | undefined
  /** The list that the standing openings give. */
  opened = NO_ACCESS
  /** In the order of arrival. */
  private readonly nodes = new Map<Hash, Node>()
  private readonly bySigner = new Map<UserId, Node[]>()
  private readonly bySubject = new Map<UserId, Node[]>()
  private readonly openings: Node[] = []
  private standing = new Set<Node>()
  /** The list that all other entries change: `opened`, and the removals that only the prior list has. */
  private base: Access
  private cached: { access?: Access; logged?: Access; digest?: Hash } = {}
  /** By the signature of a device's certificate: the last valid commit of each writer. */
  private readonly limits = new Map<string, Map<string, number>>()

  /**
   * `prior` is the list that this device had before it had a log, and says who may open one. A device that had none
   * goes by the first opening that it is given. `priorCut` holds until the log has a cut in its place.
   */
  constructor(
    private readonly store: StoreId,
    private prior?: Access,
    private readonly priorCut?: Cut,
  ) {
    this.base = prior ?? NO_ACCESS
  }

  /** Until each owner of the prior list has opened the log, those whom it alone lets in keep their rights here. */
  get access(): Access {
    const { prior = NO_ACCESS, priorCut, base, store } = this
    const isAwaited = ({ id, role }: Listed): boolean =>
      role === 'owner' &&
      userRole(this.logged, store, id) === 'owner' &&
      !this.openings.some(({ author }) => author.user.id === id)
    return (this.cached.access ??= this.listOf(
      [...this.standing],
      priorCut && prior.members.some(isAwaited) ? joinAccess([base, prior]) : base,
    ))
  }

  /** The list by the entries alone. Other devices may not know what `access` adds to it from the prior list. */
  get logged(): Access {
    return (this.cached.logged ??= this.listOf([...this.standing], this.opened))
  }

  /**
   * Two devices that have the same heads are on the same side of every split if their digests are equal. What a viewer
   * signs decides no commit, and so splits nothing.
   */
  get digest(): Hash {
    const counts = (node: Node): boolean =>
      !this.standing.has(node) &&
      node.change.type !== 'open' &&
      this.roleBefore(node, node.author.user.id, this.standing) !== 'viewer'
    return (this.cached.digest ??= sha256(
      [...this.nodes.values()]
        .filter(counts)
        .map(({ id }) => id)
        .sort()
        .join(),
    ))
  }

  get isOpen(): boolean {
    return this.openings.some((node) => this.standing.has(node))
  }

  get size(): number {
    return this.nodes.size
  }

  has(id: Hash): boolean {
    return this.nodes.has(id)
  }

  positionOf(id: Hash): number {
    return must(this.nodes.get(id), 'an entry that is asked about is here').position
  }

  follows(later: Hash, earlier: Hash): boolean {
    return !!((this.nodes.get(later)?.past ?? 0n) & this.bitOf(earlier))
  }

  standingEntries(): Entry[] {
    return [...this.nodes.values()].filter((node) => this.standing.has(node))
  }

  voids(): Entry[] {
    return [...this.nodes.values()].filter((node) => !this.standing.has(node))
  }

  /** Whether an entry whose parents are here would stand if it were added now. */
  wouldStand(entry: Entry): boolean {
    const node = this.nodeOf(entry)
    if (this.oustersOf(node).some((it) => this.standing.has(it))) return false
    return node.change.type === 'open' ? this.mayOpen(this.base, node) : this.isAllowed(node, this.standing)
  }

  /** Tries out new entries, each after its parents. Returns those that would stand, or that such a one follows. */
  neededAmong(entries: readonly Entry[]): Set<Hash> {
    const trial = new MemberGraph(this.store, this.prior)
    for (const entry of [...this.nodes.values(), ...entries]) trial.add(entry)
    const needed = trial.closureOf([...trial.standing].map(({ id }) => id))
    return new Set(trial.within(needed, trial.nodes.values()).map(({ id }) => id))
  }

  /** Adds a verified entry that is new, and whose parents are here. */
  add(entry: Entry): void {
    const stands = this.wouldStand(entry)
    const node = this.nodeOf(entry)
    const { change, author } = node
    this.nodes.set(node.id, node)
    this.heads = [...this.heads.filter((head) => !node.parents.includes(head)), node.id].sort()
    this.latest = node.id
    this.cached = {}
    this.limits.clear()
    file(this.bySigner, author.user.id, node)
    file(this.bySubject, subjectOf(node), node)
    if (change.type === 'open') {
      this.openings.push(node)
      if (change.list.founding) this.prior ??= change.list
      this.settle()
    } else if (stands) {
      const victims = this.bySigner.get(subjectOf(node)) ?? []
      if (victims.some((it) => this.standing.has(it) && this.ousts(node, it))) this.settle()
      else this.standing.add(node)
    }
  }

  /** The last valid commit of a writer, whose device has this certificate. */
  validUpTo(writer: string, certificate: Certificate): number {
    if (writes(roleIn(this.access, this.store, certificate))) return Infinity
    let limits = this.limits.get(certificate.signature)
    if (!limits) {
      const commits = this.cutsOf(certificate).flatMap((cut) => cut.commits)
      limits = new Map(commits.sort((a, b) => a.sequence - b.sequence).map((it) => [it.writer, it.sequence]))
      this.limits.set(certificate.signature, limits)
    }
    return limits.get(writer) ?? 0
  }

  /** Whether a snapshot's author is an owner, or the entry that ended their time as one had seen it. */
  acceptsSnapshot(id: Hash, author: Certificate): boolean {
    const owns = (role?: Standing): boolean => role === 'owner'
    return (
      owns(roleIn(this.access, this.store, author)) ||
      this.cutsOf(author, owns).some((cut) => cut.snapshots.includes(id))
    )
  }

  /**
   * Rule 4: the cuts of the entries that took a right from a device. What a user signs of their own work counts only
   * until an owner takes the right from them, so nobody can prepare a cut for their own removal.
   */
  cutsOf(certificate: Certificate, hasRight: (role?: Standing) => boolean = writes): Cut[] {
    const user = certificate.user.id
    const had = (node: Node): boolean => hasRight(this.roleBefore(node, user, this.standing))
    const takes = ({ change }: Node): boolean =>
      change.type === 'revoke'
        ? revokes({ ...change, user }, certificate)
        : change.type === 'member' && !hasRight(change.role)
    const endings = this.about(user).filter((node) => this.standing.has(node) && takes(node))
    const overruled = pastOf(endings.filter((node) => !isOwnAffair(node) && had(node)))
    const cuts = [
      ...this.openings.filter((node) => this.standing.has(node)),
      ...endings.filter((node) => !isOwnAffair(node) || (had(node) && !(overruled & node.bit))),
    ].map(({ cut }) => cut)
    const [here, logged] = [this.access, this.logged].map((list) => roleIn(list, this.store, certificate))
    return this.priorCut && (!this.isOpen || here !== logged) ? [...cuts, this.priorCut] : cuts
  }

  /** A device's role just after some entries, by those that stand now. */
  roleAfter(ids: readonly Hash[], certificate: Certificate): Role | undefined {
    return roleIn(this.listOf(this.within(this.closureOf(ids), this.standing)), this.store, certificate)
  }

  /** The entries by which users left or stepped down, and that no owner has confirmed yet. */
  unconfirmed(): Entry[] {
    const isConfirmed = (node: Node): boolean =>
      this.about(subjectOf(node)).some(
        (it) => this.standing.has(it) && it.change.type === 'confirm' && it.change.entry === node.id,
      )
    return [...this.standing].filter((node) => lowersRole(node) && isOwnAffair(node) && !isConfirmed(node))
  }

  /** The standing entries that made a user a member when they were none. */
  admissionsOf(user: UserId): Hash[] {
    return this.about(user)
      .filter((node) => this.standing.has(node) && node.change.type === 'member')
      .flatMap((node) => (this.roleBefore(node, user, this.standing) ? [] : node.id))
  }

  splits(): Split[] {
    return [...this.nodes.values()].flatMap((lost) => {
      if (this.standing.has(lost) || lost.change.type === 'open') return []
      const kept = this.oustersOf(lost).find((it) => this.standing.has(it) && this.ousts(lost, it))
      return kept && this.isAllowed(lost, this.standing) ? { kept, lost } : []
    })
  }

  /**
   * The heads of the part of the log that shows a device why it is out: the entries about it, and whatever made any of
   * their past void. It is empty for a device that never belonged.
   */
  proofFor(certificate: Certificate): Hash[] {
    const { id } = certificate.user
    const served = this.access.enrolments.filter(({ server }) => server === id).map(({ user }) => user)
    const concerns = ({ change, author }: Node): boolean => {
      if (change.type === 'revoke') return revokes({ ...change, user: author.user.id }, certificate)
      if (change.type === 'enroll') return change.server === id
      if (change.type !== 'open') return change.type === 'member' && [id, ...served].includes(change.user)
      const { list } = change
      return (
        !!listedIn(list, id) || isRevoked(list, certificate) || list.enrolments.some((it) => it.server === id)
      )
    }
    const all = [...this.nodes.values()]
    const proof = new Set(all.filter(concerns))
    for (const { past, bit } of proof) {
      for (const node of this.standing.size < all.length ? this.within(past | bit, all) : []) {
        if (this.standing.has(node)) continue
        for (const it of [...this.oustersOf(node), ...this.openings]) if (this.standing.has(it)) proof.add(it)
      }
    }
    return headsOf([...proof])
  }

  /**
   * The entries up to `heads` that someone who has `known` lacks. They come in the order in which they were heard here,
   * so that a newcomer takes the same side of any split, except that standing openings come first.
   */
  between(known: readonly Hash[], heads: readonly Hash[] = this.heads): Entry[] {
    const first = this.openings.filter((node) => this.standing.has(node))
    return this.within(
      this.closureOf(heads) & ~this.closureOf(known),
      new Set([...first, ...this.nodes.values()]),
    )
  }

  /** The heads that the log would have without some entries and all that follows them. */
  headsWithout(isLeftOut: (entry: Entry) => boolean): Hash[] {
    const all = [...this.nodes.values()]
    const leftOut = all.filter(isLeftOut).reduce((bits, { bit }) => bits | bit, 0n)
    return headsOf(all.filter(({ past, bit }) => !((past | bit) & leftOut)))
  }

  /** The heads, and earlier entries at doubling distances. A peer that knows some of them can tell what to send. */
  landmarks(): Hash[] {
    const ids = [...this.nodes.keys()].reverse()
    return [...this.heads, ...ids.filter((_, index) => (index & (index + 1)) === 0)]
  }

  private nodeOf(entry: Entry): Node {
    const position = this.nodes.size
    return { ...entry, position, bit: 1n << BigInt(position), past: this.closureOf(entry.parents) }
  }

  private closureOf(ids: readonly Hash[]): bigint {
    return ids.flatMap((id) => this.nodes.get(id) ?? []).reduce((bits, it) => bits | it.past | it.bit, 0n)
  }

  private within(bits: bigint, nodes: Iterable<Node>): Node[] {
    return [...nodes].filter(({ bit }) => bits & bit)
  }

  private about(user: UserId): Node[] {
    return this.bySubject.get(user) ?? []
  }

  /** Rule 2. Someone who steps down ousts nothing, since their other devices may not have heard. A confirmation does. */
  private ousts(one: Node, other: Node): boolean {
    if (one.id === other.id || one.past & other.bit || other.past & one.bit) return false
    const { change, author } = one
    if (change.type === 'revoke') return revokes({ ...change, user: author.user.id }, other.author)
    if (isOwnAffair(one) || subjectOf(one) !== other.author.user.id) return false
    return change.type === 'confirm' ? !(other.past & this.bitOf(change.entry)) : lowersRole(one)
  }

  private bitOf(id: Hash): bigint {
    return this.nodes.get(id)?.bit ?? 0n
  }

  private oustersOf(node: Node): Node[] {
    return this.about(node.author.user.id).filter((it) => this.ousts(it, node))
  }

  /** Rule 1. */
  private isAllowed(node: Node, standing: ReadonlySet<Node>): boolean {
    const { change, author } = node
    const own = this.within(node.past, this.about(author.user.id)).filter((it) => standing.has(it))
    const revoked = (it: Node): boolean =>
      it.change.type === 'revoke' && revokes({ ...it.change, user: author.user.id }, author)
    if (isRevoked(this.base, author) || own.some(revoked)) return false
    const role = this.roleBefore(node, author.user.id, standing)
    if (!role || change.type === 'revoke' || change.type === 'enroll') return !!role
    if (!this.base.founding) return false
    if (change.type === 'confirm') return role === 'owner' && !!(node.past & this.bitOf(change.entry))
    return role === 'owner' || (isOwnAffair(node) && change.type === 'member' && change.role === 'none')
  }

  /** A user's role by the standing entries that `node` follows. */
  private roleBefore(node: Node, user: UserId, standing: ReadonlySet<Node>): Role | undefined {
    if (!this.base.founding) return userRole(this.base, this.store, user)
    const own = this.within(node.past, this.about(user)).filter((it) => standing.has(it))
    const role = (this.latestRole(user, own) ?? listedIn(this.base, user))?.role ?? 'none'
    if (role === 'none' || role === 'owner') return role === 'none' ? undefined : role
    // They may have inherited the store, and only the whole list can tell.
    return userRole(this.listOf(this.within(node.past, standing)), this.store, user)
  }

  private listOf(nodes: readonly Node[], base = this.base): Access {
    const changed = new Map<UserId, Node[]>()
    const [enrolments, revocations] = [[...base.enrolments], [...base.revocations]]
    for (const node of nodes) {
      const [{ change }, user] = [node, node.author.user.id]
      if (change.type === 'member') file(changed, change.user, node)
      if (change.type === 'revoke') revocations.push({ user, device: change.device, spared: change.spared })
      if (change.type === 'enroll')
        enrolments.push({ user, server: change.server, active: change.active, revision: change.revision })
    }
    const members = [
      ...base.members.filter(({ id }) => !changed.has(id)),
      ...[...changed].flatMap(([user, own]) => this.latestRole(user, own) ?? []),
    ]
    return joinAccess([{ ...base, members, enrolments, revocations }])
  }

  /** Rule 3, for the entries about one user. An opening takes part if none of them had seen what it says of the user. */
  private latestRole(user: UserId, nodes: readonly Node[]): Listed | undefined {
    const changes = nodes.filter(({ change }) => change.type === 'member')
    const past = pastOf(changes)
    const latest = changes.flatMap(({ change, bit }) =>
      change.type === 'member' && !(past & bit)
        ? { id: user, name: change.name, role: change.role, revision: 0 }
        : [],
    )
    const listed = latest.length > 0 && listedIn(this.opened, user)
    const tells = ({ change }: Node): boolean => {
      const told = change.type === 'open' && listedIn(change.list, user)
      return !!told && !!listed && told.revision === listed.revision && told.role === listed.role
    }
    if (listed && !this.within(past, this.openings).some(tells)) latest.push(listed)
    return greatest(latest, (a, b) => rank(b.role) - rank(a.role) || compare(a.name, b.name))
  }

  /** Works out anew which entries stand. Openings and the other entries depend on each other, so it may take two rounds. */
  private settle(): void {
    const unousted = (): Node[] =>
      this.openings.filter((node) => !this.oustersOf(node).some((it) => this.standing.has(it)))
    const first = unousted()
    this.standing = this.judge(this.open(first))
    const second = unousted()
    if (second.length !== first.length || second.some((node) => !first.includes(node)))
      this.standing = this.judge(this.open(second))
  }

  private mayOpen(list: Access, { author, change }: Node): boolean {
    const isShare = change.type === 'open' && !!change.list.founding
    const isOwn = this.store === rootStoreOf(author.user.id)
    return isShare !== isOwn && roleIn(list, this.store, author) === 'owner'
  }

  /** Sets `base`, and returns the openings that stand: those whose signers are owners by the prior list and by each other. */
  private open(candidates: readonly Node[]): Node[] {
    const prior = this.prior ?? NO_ACCESS
    const listsOf = (nodes: Node[]): Access[] =>
      nodes.flatMap(({ change }) => (change.type === 'open' ? change.list : []))
    const taken: Node[] = []
    let known = prior
    for (;;) {
      const next = candidates.find((node) => !taken.includes(node) && this.mayOpen(known, node))
      if (!next) break
      taken.push(next)
      known = joinAccess([known, ...listsOf([next])])
    }
    const standing = taken.filter((node) => this.mayOpen(known, node))
    const opened = (this.opened = joinAccess(listsOf(standing)))
    // An owner who was behind may be the first to upgrade. That must not bring back someone whom this device knows is out.
    const lowered = prior.members.filter(
      ({ id, role }) => rank(role) < rank(listedIn(opened, id)?.role ?? 'none'),
    )
    this.base = standing.length === 0 ? prior : joinAccess([opened, { ...prior, members: lowered }])
    return standing
  }

  /** Decides each entry once all that it depends on is decided, and breaks rings in favour of what stood before. */
  private judge(openings: readonly Node[]): Set<Node> {
    const standing = new Set(openings)
    const undecided = new Set([...this.nodes.values()].filter(({ change }) => change.type !== 'open'))
    const pending = (nodes: Iterable<Node>): Node[] => [...nodes].filter((it) => undecided.has(it))
    const groundsOf = (node: Node): Node[] =>
      pending(this.within(node.past, this.about(node.author.user.id))).filter(
        ({ change }) =>
          change.type === 'member' ||
          (change.type === 'revoke' && revokes({ ...change, user: node.author.user.id }, node.author)),
      )
    const threatsTo = (node: Node): Node[] => {
      const needed = new Set([node])
      for (const it of needed)
        for (const ground of groundsOf(it)) if (this.standing.has(ground)) needed.add(ground)
      return pending([...needed].flatMap((it) => this.oustersOf(it)))
    }
    while (undecided.size > 0) {
      const before = undecided.size
      for (const node of undecided) {
        const ousters = this.oustersOf(node)
        if (!ousters.some((it) => standing.has(it))) {
          if (groundsOf(node).length > 0) continue
          const isAllowed = this.isAllowed(node, standing)
          // An heir's right depends on the whole of their entry's past.
          if (isAllowed ? pending(ousters).length > 0 : this.mayInherit(node, undecided, standing)) continue
          if (isAllowed) standing.add(node)
        }
        undecided.delete(node)
      }
      if (undecided.size < before) continue
      const ring = [...undecided]
      const earliest = ring.find(
        (node) =>
          this.standing.has(node) && ring.some((it) => this.ousts(node, it)) && threatsTo(node).length > 0,
      )
      for (const node of earliest ? threatsTo(earliest) : [must(ring.at(-1), 'an entry is undecided')])
        undecided.delete(node)
    }
    return standing
  }

  /** Whether an entry that is not allowed so far would be if the undecided entries in its past stood. */
  private mayInherit(node: Node, undecided: ReadonlySet<Node>, standing: ReadonlySet<Node>): boolean {
    const earlier = this.within(node.past, undecided)
    return earlier.length > 0 && this.isAllowed(node, new Set([...standing, ...earlier]))
  }
}

function file(index: Map<UserId, Node[]>, user: UserId, node: Node): void {
  const nodes = index.get(user) ?? []
  index.set(user, nodes)
  nodes.push(node)
}

function pastOf(nodes: readonly Node[]): bigint {
  return nodes.reduce((bits, { past }) => bits | past, 0n)
}

function headsOf(nodes: readonly Node[]): Hash[] {
  const followed = pastOf(nodes)
  return nodes.flatMap(({ id, bit }) => (followed & bit ? [] : id)).sort()
}

/** The user whom an entry is about. */
export function subjectOf({ change, author }: Entry): UserId {
  return 'user' in change ? change.user : author.user.id
}

function isOwnAffair(entry: Entry): boolean {
  return subjectOf(entry) === entry.author.user.id
}

function lowersRole({ change }: Entry): boolean {
  return change.type === 'member' && change.role !== 'owner'
}
