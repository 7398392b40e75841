import { ProtocolError } from '../base/errors.js'
import type { AccessLog } from '../log/access-log.js'
import type { CommitLog } from '../log/commit-log.js'
import { recordsIn, verifyCommit, type Commit } from '../log/commit.js'
import type { Identity } from '../log/identity.js'
import { Quarantine } from '../log/quarantine.js'
import type { Store, Stores } from '../log/stores.js'
import { isRevoked, roleIn, writes } from '../members/access.js'
import type { Certificate } from '../members/certificates.js'
import {
  isAccessRecord,
  isPersonalCommit,
  wasAllowed,
  winsDispute,
  type StoreRecord,
} from '../members/rights.js'
import type { ObjectRecord } from '../model/records.js'
import { attribute } from './attribution.js'
import type { Uses } from './replica.js'
import type { Tree } from './tree.js'

export type Outcome =
  | { readonly outcome: 'applied'; readonly records: readonly ObjectRecord[] }
  /** `early`: something that it follows is not here yet. `parked`: it is in the quarantine. */
  | { readonly outcome: 'known' | 'early' | 'parked' | 'refused' }

/**
 * Takes in other devices' commits. Rights are those of the author, whoever delivers. A commit must have been
 * allowed by the member list that it follows. If its author has lost the right since, it is taken only as the
 * ancestor of a commit by someone who still has it: that member took it in good faith, and all must converge.
 */
export class Inbox {
  constructor(
    private readonly replica: Uses<'identity' | 'objects' | 'stores' | 'history'>,
    private readonly identity: Identity,
    private readonly stores: Stores,
    private readonly log: CommitLog,
    private readonly accessLog: AccessLog,
    private readonly tree: Tree,
  ) {}

  /** Throws ProtocolError for a commit that is forged or malformed. */
  receive({ number }: Store, commit: Commit, quarantine = new Quarantine()): Outcome {
    const { log, accessLog } = this
    const store = this.stores.get(number) as Store
    if (commit.store !== store.id) throw new ProtocolError('a commit belongs to another store')
    if (log.has(store, commit.id) || quarantine.get(commit.id)) return { outcome: 'known' }
    const expected = Math.max(log.sequenceOf(store, commit.writer), quarantine.sequenceOf(commit.writer)) + 1
    const pasts = commit.parents.flatMap(
      (id) => accessLog.after(store, id) ?? quarantine.get(id)?.access ?? [],
    )
    const { previous } = commit
    const hasPrevious = !previous || log.has(store, previous) || !!quarantine.get(previous)
    if (commit.sequence > expected || !hasPrevious || pasts.length < commit.parents.length)
      return { outcome: 'early' }

    verifyCommit(commit)
    const records = recordsIn(commit)
    const certificate =
      commit.certificate ?? quarantine.certificateOf(commit.writer) ?? log.certificateOf(store, commit.writer)
    const past = accessLog.join(pasts)
    if (!certificate || !wasAllowed(past, store.id, certificate, records)) return { outcome: 'refused' }

    const access = accessLog.extend(past, records)
    const ancestors = quarantine.ancestorsOf(commit)
    // The author's right may come from a parked ancestor: a grant by an owner who was being demoted just then.
    const states = access === past && ancestors.length === 0 ? [] : [accessLog.join([store.access, access])]
    if (access.founding && !store.access.founding) states.push(access)
    const stands =
      [store.access, ...states].some((it) => writes(roleIn(it, store.id, certificate))) ||
      (ancestors.length === 0 && isPersonalCommit(store.access, records, certificate)) ||
      (access !== past && !isRevoked(store.access, certificate) && winsDispute(store.access, past, access)) ||
      quarantine.isVouchedFor(commit.id)
    if (!stands) return { outcome: quarantine.park(commit, certificate, access) ? 'parked' : 'refused' }
    if (ancestors.some((ancestor) => !ancestor.commit)) {
      quarantine.vouchFor(ancestors)
      return { outcome: 'parked' }
    }

    for (const ancestor of ancestors) {
      const earlier = ancestor.commit as Commit
      this.apply(store, earlier, ancestor.certificate, recordsIn(earlier))
      quarantine.release(ancestor)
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
      this.accessLog.append(store, commit, records)
      this.tree.apply(
        store.number,
        attribute(this.replica, store.number, changes, certificate),
        certificate.user.id,
      )
    })
    return changes
  }
}
