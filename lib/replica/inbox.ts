import { isRevoked, roleIn, writes, type Access } from '../model/access.js'
import type { Card } from '../model/cards.js'
import { recordsIn, verifyCommit, type Commit, type KnowledgeVector, type Writer } from '../model/commit.js'
import type { StoreRecord } from '../model/commit-body.js'
import { ProtocolError } from '../model/errors.js'
import type { Hash } from '../model/ids.js'
import type { ObjectRecord } from '../model/records.js'
import { isAccessRecord, isPersonalCommit, wasAllowed, winsDispute } from '../model/rights.js'
import type { AccessLog } from './access-log.js'
import type { CommitLog } from './commit-log.js'
import type { Context } from './context.js'
import type { Identity } from './identity.js'
import type { Store, Stores } from './stores.js'
import type { Tree } from './tree.js'

export type Receipt =
  | { readonly outcome: 'applied'; readonly records: readonly ObjectRecord[] }
  /** `early`: something that it follows is not here yet. `parked`: it is in the quarantine. */
  | { readonly outcome: 'known' | 'early' | 'parked' | 'refused' }

interface Checked {
  readonly commit: Commit
  readonly card: Card
  readonly access: Access
}

const MAX_QUARANTINE_BYTES = 64 * 1024 * 1024

/** During one pull: commits whose authors have lost their rights since, kept in case a member builds on them. */
export class Quarantine {
  readonly commits = new Map<Hash, Checked>()
  readonly sequences = new Map<Writer, number>()
  bytes = 0

  /** Makes the pull go on past what is here. */
  raise(knowledge: KnowledgeVector): KnowledgeVector {
    const all = new Map(knowledge.map(({ writer, sequence }) => [writer, sequence]))
    for (const [writer, sequence] of this.sequences) all.set(writer, Math.max(sequence, all.get(writer) ?? 0))
    return [...all].map(([writer, sequence]) => ({ writer, sequence }))
  }
}

/**
 * Takes in other devices' commits. Rights are those of the author, whoever delivers. A commit must have been
 * allowed by the member list that it follows. If its author has lost the right since, it is taken only as the
 * ancestor of a commit by someone who still has it: that member took it in good faith, and all must converge.
 */
export class Inbox {
  constructor(
    private readonly context: Context,
    private readonly identity: Identity,
    private readonly stores: Stores,
    private readonly log: CommitLog,
    private readonly accessLog: AccessLog,
    private readonly tree: Tree,
  ) {}

  /** Throws ProtocolError for a commit that is forged or malformed. */
  receive({ number }: Store, commit: Commit, quarantine = new Quarantine()): Receipt {
    const { log, accessLog } = this
    const store = this.stores.get(number) as Store
    if (commit.store !== store.id) throw new ProtocolError('a commit belongs to another store')
    if (log.has(store, commit.id) || quarantine.commits.has(commit.id)) return { outcome: 'known' }
    const expected =
      Math.max(log.sequenceOf(store, commit.writer), quarantine.sequences.get(commit.writer) ?? 0) + 1
    const pasts = commit.parents.flatMap(
      (id) => accessLog.after(store, id) ?? quarantine.commits.get(id)?.access ?? [],
    )
    if (commit.sequence > expected || pasts.length < commit.parents.length) return { outcome: 'early' }

    verifyCommit(commit)
    const records = recordsIn(commit)
    const parked = [...quarantine.commits.values()].find((it) => it.commit.writer === commit.writer)
    const card = commit.card ?? parked?.card ?? log.cardOf(store, commit.writer)
    const past = accessLog.join(pasts)
    if (!card || commit.sequence < expected || !wasAllowed(past, store.id, card, records))
      return { outcome: 'refused' }
    if (records.some((record) => isForgedMove(record, commit)))
      throw new ProtocolError('a move names another author')

    const checked = { commit, card, access: accessLog.extend(past, records) }
    const ancestors = this.parkedAncestors(commit, quarantine)
    // The author's right may come from a parked ancestor: a grant by an owner who was being demoted just then.
    const states =
      checked.access === past && ancestors.length === 0
        ? [store.access]
        : [store.access, accessLog.join([store.access, checked.access])]
    const roles = [...states, ...(store.access.founding ? [] : [checked.access])].map((it) =>
      roleIn(it, store.id, card),
    )
    const personal = ancestors.length === 0 && isPersonalCommit(store.access, records, card)
    const prevails =
      checked.access !== past &&
      !isRevoked(store.access, card) &&
      winsDispute(store.access, past, checked.access)
    if (!roles.some(writes) && !personal && !prevails) return this.park(checked, quarantine)

    for (const ancestor of ancestors) {
      this.apply(store, ancestor, recordsIn(ancestor.commit))
      quarantine.commits.delete(ancestor.commit.id)
      quarantine.bytes -= sizeOf(ancestor.commit)
    }
    return { outcome: 'applied', records: this.apply(store, checked, records) }
  }

  private apply(store: Store, { commit, card }: Checked, records: readonly StoreRecord[]): ObjectRecord[] {
    const changes = records.filter((record) => !isAccessRecord(record))
    if (this.log.has(store, commit.id)) return []
    this.context.database.transact(() => {
      this.identity.learn(card)
      this.accessLog.append(store, commit, records)
      this.tree.apply(store.number, changes, card.user.id)
    })
    return changes
  }

  private park(checked: Checked, quarantine: Quarantine): Receipt {
    const { commit } = checked
    if (quarantine.bytes + sizeOf(commit) > MAX_QUARANTINE_BYTES) return { outcome: 'refused' }
    quarantine.commits.set(commit.id, checked)
    quarantine.sequences.set(commit.writer, commit.sequence)
    quarantine.bytes += sizeOf(commit)
    return { outcome: 'parked' }
  }

  /** Each after its parents. */
  private parkedAncestors(commit: Commit, { commits }: Quarantine): Checked[] {
    if (commits.size === 0) return []
    const found = new Set(commit.parents)
    for (const id of found) for (const parent of commits.get(id)?.commit.parents ?? []) found.add(parent)
    return [...commits.values()].filter((parked) => found.has(parked.commit.id))
  }
}

/** Other devices act on who moved an object between stores, so that cannot be said in another's name. */
function isForgedMove(record: StoreRecord, { author }: Commit): boolean {
  return record.type === 'place' && !!record.version.value.journey && record.version.device !== author
}

function sizeOf({ signed }: Commit): number {
  return signed.envelope.length + signed.body.length + 1024
}
