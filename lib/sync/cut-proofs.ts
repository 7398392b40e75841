/**
 * A removed writer could sign new commits under numbers that lie within their cut. So a peer that may not write must prove
 * that the removal had seen a commit: it shows the envelopes that lead back to it, hash by hash, from the cut's heads.
 */
import { idOf, originOf, predecessorsOf, readEnvelope, sequencesOf } from '../log/commit.js'
import type { CommitLog } from '../log/commit-log.js'
import type { Store } from '../log/stores.js'
import type { Hash } from '../model/ids.js'
import { MAX_HEADS, MAX_PULLED, type Requests } from './messages.js'
import type { Peer } from './peer.js'

const REPLY_BYTES = 512 * 1024

/** The envelopes of some commits and of those before them that the asker lacks, each after one that names it. */
export function envelopesFor(log: CommitLog, store: Store, query: Requests['envelopes'][0]): Buffer[] {
  const [ids, have] = [new Set(query.ids), sequencesOf(query.knowledge)]
  const envelopes: Buffer[] = []
  let bytes = 0
  for (const id of ids) {
    const commit = log.get(store, id)
    if (!commit) continue
    const { envelope } = commit.signed
    if (envelopes.push(envelope) === MAX_PULLED || (bytes += envelope.length) >= REPLY_BYTES) break
    for (const earlier of predecessorsOf(commit)) {
      const { writer, sequence } = originOf(earlier)
      if (sequence > (have.get(writer) ?? 0)) ids.add(earlier)
    }
  }
  return envelopes
}

/** Adds to `seen` the `heads`, and every commit that is not here and that the peer can show them to follow. */
export async function proveSeen(
  log: CommitLog,
  store: Store,
  peer: Peer,
  heads: readonly Hash[],
  seen: Set<Hash>,
): Promise<void> {
  const open = new Set<Hash>()
  const reach = (ids: readonly Hash[]): void => {
    for (const id of ids) if (!seen.has(id) && !log.has(store, id)) open.add(id)
    for (const id of ids) seen.add(id)
  }
  reach(heads)
  while (open.size > 0) {
    const ids = [...open].slice(-MAX_HEADS)
    const reply = await peer.request('envelopes', { store: store.id, ids, knowledge: log.knowledge(store) })
    let progress = false
    for (const bytes of reply.envelopes) {
      const envelope = readEnvelope(bytes)
      if (!open.delete(idOf(envelope, bytes))) continue
      progress = true
      reach(predecessorsOf(envelope))
    }
    if (!progress) return
  }
}
