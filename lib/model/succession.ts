/** How a device that was long away learns who has become an owner, when the commits that it missed have gone. */
import { isRevoked, membersOf, registerIn, type Access } from './access.js'
import { deviceOf } from './cards.js'
import type { Checkpoint } from './checkpoint.js'
import { readCommit, recordsIn } from './commit.js'
import type { StoreRecord } from './commit-body.js'
import type { UserId } from './ids.js'
import { covers } from './version-vector.js'

export function appoints(record: StoreRecord): record is Extract<StoreRecord, { type: 'member' }> {
  return record.type === 'member' && record.version.value.role === 'owner'
}

/** Whether signed appointments lead from an owner in `known` to the author of a verified checkpoint. */
export function provesAuthor(
  known: Access,
  { store, author, appointments, writers, cards }: Checkpoint,
): boolean {
  const cardOf = new Map(writers.map(({ writer, card }) => [writer, cards[card]]))
  const appointed = new Map<UserId, UserId[]>()
  for (const commit of appointments.map(readCommit)) {
    const card = cardOf.get(commit.writer)
    if (!card || deviceOf(card) !== commit.author || commit.store !== store || isRevoked(known, card))
      continue
    const users = recordsIn(commit)
      .filter(appoints)
      .filter(({ user, version }) => !covers(registerIn(known.members, user)?.replaced ?? [], version.dot))
      .map(({ user }) => user)
    appointed.set(card.user.id, [...(appointed.get(card.user.id) ?? []), ...users])
  }
  const owners = new Set(membersOf(known).flatMap(({ id, role }) => (role === 'owner' ? id : [])))
  for (const owner of owners) for (const user of appointed.get(owner) ?? []) owners.add(user)
  return owners.has(author.user.id) && !isRevoked(known, author)
}
