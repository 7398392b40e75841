import type { ObjectId, StoreNumber } from '../model/ids.js'
import { joinStates, samePosition } from '../model/object.js'
import type { Uses } from './replica.js'
import type { Presence, Row } from './rows.js'

/**
 * Aliasing, from the AeroFS paper. Two devices that are apart each create `a/f`, so two objects want one name, though
 * users mean one file. Whichever device sees both writes an alias record (`NameConflictResolver`), and every device
 * that joins that record merges the two rows here. The greater id is the target. The other becomes its alias, and
 * records that name the alias go to the target from then on. Versions are joined, so different bytes become branches.
 */
export class Aliasing {
  constructor(private readonly replica: Uses<'objects' | 'rows' | 'feed' | 'localContent' | 'history'>) {}

  /**
   * Makes two objects one, and adds the folders that held them to `changed`. No alias ever points at another alias.
   * Returns the merged row, unless the two were one already.
   */
  merge(store: StoreNumber, one: ObjectId, other: ObjectId, changed: Set<ObjectId>): Row | undefined {
    const { objects, history, feed, rows, localContent } = this.replica
    const load = (id: ObjectId): Row => objects.get({ store, id }) ?? objects.blank({ store, id })
    const [a, b] = [load(one), load(other)]
    if (a.id === b.id) return undefined
    const [alias, target] = a.id < b.id ? [a, b] : [b, a]
    // The merged row keeps the inode, the name and the bytes that programs on this device have been using.
    const [first, second] = this.cameFirst(a, b) ? [a, b] : [b, a]

    for (const row of [a, b]) {
      history.storeFirstVersions(row)
      if (row.slot) changed.add(row.slot.parent)
      for (const [{ name }] of objects.slotsIn(row)) feed.slotWillChange(store, { parent: first.id, name })
    }
    const presence = this.joinedPresence(first, second)
    const aliases = [alias.id, ...(alias.aliases ?? []), ...(target.aliases ?? [])].sort()
    const formerCandidates = first.slot ? objects.candidates(store, first.slot) : []
    rows.drop(rows.leaveSlot(alias))
    const merged: Row = {
      ...rows.leaveSlot(target),
      state: joinStates(a.state, b.state),
      aliases,
      inode: first.inode,
      slot: first.slot,
      shown: first.shown ?? second.shown,
      holding: {
        ...target.holding,
        held: [a, b].flatMap(({ holding }) => holding.held ?? []),
        deliveredBy: [a, b].flatMap(({ holding }) => holding.deliveredBy ?? []),
      },
      presence,
      madeAfter: undefined,
      knownAt: Math.min(a.knownAt ?? 0, b.knownAt ?? 0),
      deletedAt: Math.max(a.deletedAt ?? 0, b.deletedAt ?? 0) || undefined,
    }
    rows.put(merged)
    for (const id of aliases) rows.pointAlias(store, id, target.id)
    if (first.slot) {
      const candidates = formerCandidates
        .filter((id) => id !== second.id)
        .map((id) => (id === first.id ? target.id : id))
      rows.setCandidates(store, first.slot, candidates)
      if (candidates.length > 1) rows.markContested(store, first.slot)
    }
    this.moveChildren(alias, target, alias === first)
    localContent.reviewBeneath(target)
    return merged
  }

  /**
   * The presence of the merged row. If a folder that was expelled here is merged with one that shows, the user must
   * neither lose sight of the second nor get back the files of the first. So the merged folder shows, and each child of
   * the expelled one is expelled instead.
   */
  private joinedPresence(first: Row, second: Row): Presence | undefined {
    const { objects, rows } = this.replica
    const [expelled, other] = first.presence === 'expelled' ? [first, second] : [second, first]
    const showing = other.slot && objects.candidates(other.store, other.slot)[0] === other.id
    if (expelled.presence !== 'expelled' || other.presence === 'expelled' || !showing) {
      return first.presence ?? second.presence
    }
    for (const child of objects.children(expelled)) {
      if (child.id !== other.id) rows.put({ ...child, presence: 'expelled' })
    }
    return other.presence
  }

  /**
   * Moves the children of an aliased folder into its target. If both folders have a child of one name, that slot
   * becomes contested. Until it is settled, the name shows the alias's child if `keepNames` is set, and otherwise the
   * target's.
   */
  private moveChildren(alias: Row, target: Row, keepNames: boolean): void {
    const { objects, rows } = this.replica
    const { store } = alias
    for (const [from, ids] of objects.slotsIn(alias)) {
      const slot = { parent: target.id, name: from.name }
      const present = objects.candidates(store, slot)
      rows.setCandidates(store, from, [])
      for (const id of ids) rows.put({ ...objects.reload({ store, id }), slot })
      rows.setCandidates(store, slot, keepNames ? [...ids, ...present] : [...present, ...ids])
      if (ids.length + present.length > 1) rows.markContested(store, slot)
    }
  }

  /** Whether `a` showed on this device before `b` did. */
  private cameFirst(a: Row, b: Row): boolean {
    if (!a.slot !== !b.slot) return !!a.slot
    if (!a.slot || !samePosition(a.slot, b.slot)) return a.inode < b.inode
    const candidates = this.replica.objects.candidates(a.store, a.slot)
    return candidates.indexOf(a.id) < candidates.indexOf(b.id)
  }
}
