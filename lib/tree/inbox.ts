import { ProtocolError } from '../base/errors.js'
import { Signal } from '../base/signal.js'
import type { CommitAppender } from '../log/commit-appender.js'
import type { CommitLog } from '../log/commit-log.js'
import { recordsIn, verifyCommit, type Commit } from '../log/commit.js'
import type { Identity } from '../log/identity.js'
import type { MemberLog } from '../log/member-log.js'
import type { Store, Stores } from '../log/stores.js'
import type { Certificate } from '../members/certificates.js'
import { fitsStore, isAccessRecord, type StoreRecord } from '../members/rights.js'
import type { Hash } from '../model/ids.js'
import type { ObjectRecord } from '../model/records.js'
import { attribute } from './attribution.js'
import type { Uses } from './replica.js'
import type { Tree } from './tree.js'

export type Outcome =
  | { readonly outcome: 'applied'; readonly records: readonly ObjectRecord[] }
  /** `early`: something that it follows, or the member entry that it names, is not here yet. */
  | { readonly outcome: 'known' | 'early' | 'refused' }
  /** Its number lies within a cut, but it has yet to be shown that one of the cut's `heads` follows it. */
  | { readonly outcome: 'unproven'; readonly heads: readonly Hash[] }

/** A pull brings all that the peer has, parents first. So a parent or an entry that is still missing may never come. */
export interface Pull {
  /** Whether the peer may write to the store, and so could have signed the same records itself. */
  readonly isFromWriter: boolean
  /** The commits that a cut is proved to have seen. */
  readonly seen: Set<Hash>
}

/**
 * Takes in other devices' commits. Rights are those of the author, whoever delivers. A commit is taken if its author may
 * write now, or if the entry that took that right away had seen it.
 */
export class Inbox {
  /** A genuine commit is being applied, or has been refused because its author may not write. */
  readonly judged = new Signal<[Store, Certificate, readonly StoreRecord[]]>()
  /** Inside the transaction: a commit's records have been joined. */
  readonly joined = new Signal<[Store, Commit, readonly ObjectRecord[]]>()

  constructor(
    private readonly replica: Uses<'identity' | 'objects' | 'stores' | 'history'>,
    private readonly identity: Identity,
    private readonly stores: Stores,
    private readonly log: CommitLog,
    private readonly appender: CommitAppender,
    private readonly memberLog: MemberLog,
    private readonly tree: Tree,
  ) {}

  /** Throws ProtocolError for a commit that is forged or malformed. */
  receive({ number }: Store, commit: Commit, pull?: Pull): Outcome {
    const { log, memberLog } = this
    const store = this.stores.get(number) as Store
    if (commit.store !== store.id) throw new ProtocolError('a commit belongs to another store')
    if (log.has(store, commit.id)) return { outcome: 'known' }
    const { writer, sequence, previous } = commit
    const expected = log.sequenceOf(store, writer) + 1
    const needed = [...(pull ? [] : commit.parents), ...(previous ? [previous] : [])]
    if (
      sequence > expected ||
      !needed.every((id) => log.has(store, id)) ||
      !(pull || memberLog.has(store, commit.entry))
    )
      return { outcome: 'early' }

    verifyCommit(commit)
    const records = recordsIn(commit)
    const certificate = commit.certificate ?? log.certificateOf(store, writer)
    if (!certificate || !fitsStore(store.access, records)) return { outcome: 'refused' }
    const last = memberLog.validUpTo(store, writer, certificate)
    if (sequence > last) {
      this.judged.emit(store, certificate, records)
      return { outcome: 'refused' }
    }
    if (last < Infinity && !pull?.isFromWriter && !pull?.seen.has(commit.id))
      return {
        outcome: 'unproven',
        heads: memberLog
          .of(store)
          .cutsOf(certificate)
          .flatMap(({ heads }) => heads),
      }
    return { outcome: 'applied', records: this.apply(store, commit, certificate, records) }
  }

  private apply(
    store: Store,
    commit: Commit,
    certificate: Certificate,
    records: readonly StoreRecord[],
  ): ObjectRecord[] {
    const changes = records.filter((record) => !isAccessRecord(record))
    if (this.log.has(store, commit.id)) return []
    this.replica.database.transact(() => {
      this.identity.learn(certificate)
      this.appender.append(store, commit, records)
      const attributed = attribute(this.replica, store.number, changes, certificate)
      this.tree.apply(store.number, attributed, certificate.user.id)
      this.joined.emit(store, commit, attributed)
      this.judged.emit(store, certificate, records)
    })
    return changes
  }
}
