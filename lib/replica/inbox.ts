import { recordsIn, verifyCommit, type Commit } from '../model/commit.js'
import { ProtocolError } from '../model/errors.js'
import type { ObjectRecord } from '../model/records.js'
import type { CommitLog } from './commit-log.js'
import type { Context } from './context.js'
import type { Identity } from './identity.js'
import type { Store, Stores } from './stores.js'
import type { Tree } from './tree.js'

export type Receipt =
  | { readonly outcome: 'applied'; readonly records: readonly ObjectRecord[] }
  /** `early`: something that it follows is not here yet. `refused`: its author may not write. */
  | { readonly outcome: 'known' | 'early' | 'refused' }

/** Takes in other devices' commits. Rights are those of the author, whoever delivers. */
export class Inbox {
  constructor(
    private readonly context: Context,
    private readonly identity: Identity,
    private readonly stores: Stores,
    private readonly log: CommitLog,
    private readonly tree: Tree,
  ) {}

  /** Throws ProtocolError for a commit that is forged or malformed. */
  receive(store: Store, commit: Commit): Receipt {
    const { log, identity } = this
    if (commit.store !== store.id) throw new ProtocolError('a commit belongs to another store')
    if (log.has(store, commit.id)) return { outcome: 'known' }
    const expected = log.sequenceOf(store, commit.writer) + 1
    if (commit.sequence > expected || !commit.parents.every((parent) => log.has(store, parent))) {
      return { outcome: 'early' }
    }
    verifyCommit(commit)
    const card = commit.card ?? identity.cardOf(commit.author)
    const role = card && this.stores.roleOf(store, card)
    if (!card || !role || role === 'viewer' || commit.sequence < expected) return { outcome: 'refused' }
    const records = recordsIn(commit)
    this.context.database.transact(() => {
      identity.learn(card)
      log.append(store, commit)
      this.tree.apply(store.number, records, this.context.env.clock.now())
    })
    return { outcome: 'applied', records }
  }
}
