import { decode, encode } from '../../dist/base/codec.js'
import { signedCommitCodec } from '../../dist/log/commit.js'
import { sha256 } from '../../dist/model/ids.js'
import { frameCodec } from '../../dist/sync/messages.js'

/** Counts what simulated devices receive, by decoding their frames. Make it before the first device. */
export class Wiretap {
  #tally

  constructor(wires) {
    const attach = wires.attach.bind(wires)
    wires.attach = (name, ...rest) => {
      const network = attach(name, ...rest)
      return { ...network, onLink: (accept) => network.onLink((link) => accept(this.#tap(name, link))) }
    }
  }

  /** `commits` and `chunks` map each receiver and hash to the copies that arrived. */
  async during(work) {
    const tally = { commits: new Map(), chunks: new Map(), requests: 0, named: 0, sets: 0, bytes: 0 }
    this.#tally = tally
    await work()
    this.#tally = undefined
    return tally
  }

  #tap(name, link) {
    const wanted = new Map()
    const messagesIn = (frame) => (this.#tally ? decode(frameCodec, frame).messages : [])
    return {
      ...link,
      send: (frame) => {
        for (const { id, query } of messagesIn(frame))
          if (query?.type === 'want') wanted.set(id, query.hashes)
        return link.send(frame)
      },
      listen: (listener) =>
        link.listen({
          closed: () => listener.closed(),
          frame: (frame) => {
            if (this.#tally) this.#tally.bytes += frame.length
            for (const message of messagesIn(frame)) this.#count(name, message, wanted)
            listener.frame(frame)
          },
        }),
    }
  }

  #count(name, { id, notice, query, answer }, wanted) {
    const tally = this.#tally
    const add = (copies, hash) => copies.set(`${name} ${hash}`, (copies.get(`${name} ${hash}`) ?? 0) + 1)
    for (const commit of notice?.type === 'push' ? [notice.commit] : (answer?.commits ?? []))
      add(tally.commits, sha256(encode(signedCommitCodec, commit)))
    answer?.chunks?.forEach((chunk, index) => chunk && add(tally.chunks, wanted.get(id)[index]))
    if (notice?.type === 'set') tally.sets++
    if (query?.type === 'want' || query?.type === 'has') {
      tally.requests++
      tally.named += query.hashes.length
    }
  }
}
