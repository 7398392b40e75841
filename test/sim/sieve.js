import { decode, encode } from '../../dist/base/codec.js'
import { readReport } from '../../dist/log/report.js'
import { frameCodec } from '../../dist/sync/messages.js'

/** Splits the frames of one link by store. The messages of one store keep their order. */
export class Sieve {
  /** By asker and request id: the store that the reply will be about. */
  #asked = new Map()

  /** Two frames, either of which may be absent: the messages about other stores, and those about `store`. */
  split(frame, from, to, store) {
    const { version, messages } = decode(frameCodec, frame)
    const parts = [[], []]
    for (const message of messages) {
      const about = this.#storeOf(message, from, to)
      parts[about && about === store ? 1 : 0].push(message)
    }
    return parts.map((part) =>
      part.length > 0 ? encode(frameCodec, { version, messages: part }) : undefined,
    )
  }

  #storeOf({ type, id, notice, query }, from, to) {
    if (type === 'notice') return notice.report ? readReport(notice.report).store : notice.store
    if (type === 'reply') return this.#asked.get(`${to} ${id}`)
    this.#asked.set(`${from} ${id}`, query.store)
    return query.store
  }
}
