/**
 * Works out who answers for the versions that a peer has signed. A commit may rightly carry other devices' versions:
 * resolving a conflict, moving a file to another store and linking a device all send them again. So a version in
 * another's name is never refused. But the name is believed only if this device can check it. Otherwise the version
 * gets a `signer`, and is shown as that device's.
 */
import { recordsIn, type Commit } from '../log/commit.js'
import { ROOT_STORE, type Store } from '../log/stores.js'
import { deviceOf, type Certificate } from '../members/certificates.js'
import { bodyKey } from '../model/branches.js'
import type { StoreNumber } from '../model/ids.js'
import type { Body } from '../model/object.js'
import type { ObjectRecord, VersionRecord } from '../model/records.js'
import { authorOf, isSameVersion, signedBy, type Version } from '../model/register.js'
import type { Uses } from './replica.js'

type Parts = Uses<'identity' | 'objects' | 'stores' | 'history'>

/** Call it before the records are joined, while the versions that they replace are still in the rows. */
export function attribute(
  replica: Parts,
  store: StoreNumber,
  records: readonly ObjectRecord[],
  sender: Certificate,
): ObjectRecord[] {
  const device = deviceOf(sender)
  return records.map((record) => {
    if (!('version' in record) || (record.version.device === device && !record.version.signer)) return record
    const claimed = authorOf(record.version)
    // The members of a share never see a user's root store, so there a user answers for all of their own devices.
    const isSibling =
      store !== ROOT_STORE && replica.identity.certificateOf(claimed)?.user.id === sender.user.id
    const original = originalOf(replica, store, record)
    const version = signedBy<unknown>(
      record.version,
      original ? authorOf(original) : isSibling ? claimed : device,
    )
    return { ...record, version } as VersionRecord
  })
}

/** The changes in a commit that is in the log already. */
export function attributedRecordsOf(
  replica: Parts & Uses<'log'>,
  store: Store,
  commit: Commit,
): ObjectRecord[] {
  const records = recordsIn(commit).filter((record) => 'object' in record)
  const sender = replica.log.certificateOf(store, commit.writer)
  return sender ? attribute(replica, store.number, records, sender) : records
}

/** The version that a record repeats, if this device has it. A file's bytes may be repeated under a new dot. */
function originalOf(replica: Parts, store: StoreNumber, record: VersionRecord): Version<unknown> | undefined {
  const { objects, stores, history } = replica
  const { type, object, version } = record
  const repeats = (known: Version<unknown>): boolean =>
    type === 'body'
      ? known.device === version.device &&
        known.time === version.time &&
        bodyKey(known.value as Body) === bodyKey(version.value)
      : isSameVersion(known, version)
  // A place means something only in the store that it was written for.
  for (const number of type === 'place' ? [store] : stores.all().map(({ number }) => number)) {
    const row = objects.get({ store: number, id: object })
    if (!row) continue
    const heads: readonly Version<unknown>[] = row.state[type]?.heads ?? []
    const current = heads.find(repeats)
    if (current) return current
    for (const past of history.records(row, type)) if (repeats(past.version)) return past.version
  }
  return undefined
}
