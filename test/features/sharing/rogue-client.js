import { decode, encode } from '../../../dist/base/codec.js'
import { readCommit, RUN_BYTES, signCommit } from '../../../dist/log/commit.js'
import { EMPTY } from '../../../dist/model/content.js'
import { newObjectId, ROOT } from '../../../dist/model/ids.js'
import { DOT_BYTES } from '../../../dist/model/version-vector.js'
import { frameCodec, PROTOCOL_VERSION } from '../../../dist/sync/messages.js'

/**
 * Speaks the protocol over any network, with no regard for rights. A subclass says how to `dial` a victim, gives
 * its `idOf`, and lets time pass: `finish(promise)`, and `digested(victim)` for what has been sent.
 */
export class RogueClient {
  /** Every message that it was sent. */
  heard = []
  /** The devices to which it has had a link. */
  met = new Set()
  /** What it serves to whoever pulls. */
  #offered = []
  #links = new Map()
  #replies = new Map()
  #nextId = 0

  constructor({ keys, certificate }, network, random) {
    Object.assign(this, { keys, certificate, device: keys.publicKey, network, random })
    network.onLink((link) => {
      this.met.add(link.remote)
      this.#links.set(link.remote, link)
      link.listen({ frame: (frame) => this.#receive(link, frame), closed: () => this.#closed(link) })
      this.#send(link, { type: 'notice', notice: { type: 'hello', certificate: this.certificate } })
    })
  }

  #linkTo(victim) {
    return this.#links.get(this.idOf(victim))
  }

  /** Resolves to the answer, to undefined if the request is turned down, or to null if the link is dropped. */
  async ask(victim, type, fields = {}) {
    const [id, link] = [this.#nextId++, this.#linkTo(victim)]
    if (!link) return null
    this.#send(link, { type: 'request', id, query: { type, ...fields } })
    return this.finish(new Promise((resolve) => this.#replies.set(id, { link, resolve })))
  }

  async tell(victim, notice) {
    this.#send(this.#linkTo(victim), { type: 'notice', notice })
    await this.digested(victim)
  }

  /** Hands a commit over in each way that the protocol has: a push, a pull and an appeal. */
  async deliver(victim, { store, id, signed }) {
    this.#offered = [signed]
    await this.tell(victim, { type: 'push', store, commit: signed })
    await this.tell(victim, { type: 'heads', store, heads: [id] })
    await this.tell(victim, { type: 'appeal', store, commits: [signed] })
  }

  /** A validly signed commit. */
  commit(store, records, parents) {
    const run = this.random(RUN_BYTES).toString('hex')
    const fields = {
      store,
      author: this.device,
      run,
      sequence: 1,
      parents,
      time: 0,
      certificate: this.certificate,
    }
    return signCommit(this.keys, fields, records)
  }

  version(value, follows = []) {
    const dot = this.random(DOT_BYTES).toString('hex')
    return { dot, follows, device: this.device, time: 0, value }
  }

  /** Whether these bytes were anywhere in what it was sent. */
  learned(bytes) {
    return encode(frameCodec, { version: PROTOCOL_VERSION, messages: this.heard }).includes(bytes)
  }

  #send(link, message) {
    link?.send(encode(frameCodec, { version: PROTOCOL_VERSION, messages: [message] }))
  }

  #receive(link, frame) {
    for (const message of decode(frameCodec, Buffer.from(frame)).messages) {
      this.heard.push(message)
      if (message.type === 'reply') this.#replies.get(message.id)?.resolve(message.answer)
      if (message.type !== 'request') continue
      const answer = message.query.type === 'pull' ? { type: 'pull', commits: this.#offered } : undefined
      this.#send(link, { type: 'reply', id: message.id, answer })
    }
  }

  #closed(link) {
    if (this.#links.get(link.remote) === link) this.#links.delete(link.remote)
    for (const reply of this.#replies.values()) if (reply.link === link) reply.resolve(null)
  }
}

export const placeAt = (name, more) => ({ parent: ROOT, name, moves: 0, born: false, ...more })

export function newFile(rogue, name, content = EMPTY, object = newObjectId('file', rogue.random)) {
  return [
    { type: 'place', object, version: rogue.version(placeAt(name)) },
    { type: 'body', object, version: rogue.version({ content, mtime: 0n }) },
  ]
}

/** The ways in which a relay could try to pass `other` off as the work of the author of `commit`. */
export function alterations(relay, commit, other) {
  const changes = [
    { body: other.signed.body },
    { ...other.signed, signature: commit.signed.signature },
    { ...other.signed, signature: relay.keys.sign('commit', other.signed.envelope) },
  ]
  return changes.map((change) => readCommit({ ...commit.signed, ...change }))
}

/** Asserts that no request about the store is answered, and that a file there stays unknown. */
export async function learnsNothing(t, rogue, victim, store, { id, content, name, text }) {
  const [hashes, localContent] = [[content.hash], [{ object: id, content }]]
  const requests = { pull: { knowledge: [] }, want: { hashes }, has: { hashes }, keeps: { localContent } }
  for (const [type, fields] of Object.entries(requests)) {
    t.equal(await rogue.ask(victim, type, { store, ...fields }), undefined, `${type} is turned down`)
  }
  const probed = await rogue.ask(victim, 'probe')
  t.notOk(probed?.stores.some((it) => it.store === store))
  await rogue.tell(victim, { type: 'dismissed', store, dots: [], knowledge: [] })
  t.notOk(rogue.learned(name), 'no name')
  t.notOk(rogue.learned(text), 'no bytes')
}
