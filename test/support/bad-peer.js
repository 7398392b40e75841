/**
 * A modified client, for tests of what a device does when a peer breaks the rules.
 *
 * - A `Forger` holds a device's key. It makes any record, and signs any commit, entry, snapshot or report. Every field has
 *   a plausible default and can be overridden: `time` backdates, and `after` continues or forks a writer.
 * - A `BadPeer` is a forger on a network. It can `tell` a victim any notice, `ask` it any query, `send` raw messages,
 *   `push` or `deliver` commits, and `answer` wrongly or never. It keeps all that it has `heard`.
 * - `SimulatedBadPeer` takes over a machine of the simulator, and `RealBadPeer` talks to a daemon.
 *
 * A new kind of forgery is a method of `Forger`. Shared scenes and assertions are at the end of this file.
 */
import { decode, encode } from '../../dist/base/codec.js'
import { readCommit, RUN_BYTES, signCommit } from '../../dist/log/commit.js'
import { signReport } from '../../dist/log/report.js'
import { signSnapshot } from '../../dist/log/snapshot.js'
import { NO_CUT, signEntry } from '../../dist/members/entries.js'
import { EMPTY } from '../../dist/model/content.js'
import { newObjectId, ROOT } from '../../dist/model/ids.js'
import { DOT_BYTES } from '../../dist/model/version-vector.js'
import { NOTHING } from '../../dist/net/network.js'
import { frameCodec, PROTOCOL_VERSION } from '../../dist/sync/messages.js'
import { World } from '../sim/world.js'
import { seededBytes } from './seeded.js'
import { until } from './until.js'

export class Forger {
  /** `random(count)` gives bytes. */
  constructor({ keys, certificate }, random = seededBytes) {
    Object.assign(this, { keys, certificate, device: keys.publicKey, random })
  }

  newId(kind) {
    return newObjectId(kind, this.random)
  }

  dots(count) {
    return Array.from({ length: count }, () => this.random(DOT_BYTES).toString('hex'))
  }

  version(value, fields) {
    return { dot: this.dots(1)[0], follows: [], device: this.device, time: 0, value, ...fields }
  }

  record(type, object, value, follows = []) {
    return { type, object, version: this.version(value, { follows }) }
  }

  place(object, name, fields) {
    return this.record('place', object, { parent: ROOT, name, moves: 0, born: true, ...fields })
  }

  body(object, content = EMPTY) {
    return this.record('body', object, { content, mtime: 0n })
  }

  /** The records of a new file. */
  file(name, content, placeFields) {
    const object = this.newId('file')
    return [this.place(object, name, placeFields), this.body(object, content)]
  }

  /** By default it is the first commit of a new writer, and has no parents. */
  commit(store, records, fields) {
    const { keys, device: author, certificate } = this
    const run = this.random(RUN_BYTES).toString('hex')
    const defaults = { store, author, run, sequence: 1, parents: [], time: 0, certificate }
    return signCommit(keys, { ...defaults, ...fields }, records)
  }

  /** The writer's next commit. Two calls with one `previous` fork it. */
  after(previous, records, fields) {
    const { store, run, sequence, id } = previous
    const chained = { run, sequence: sequence + 1, previous: id, parents: [id], certificate: undefined }
    return this.commit(store, records, { ...chained, ...fields })
  }

  /** An entry of a member log. By default it has no parents. */
  entry(store, change, fields) {
    const defaults = { store, parents: [], author: this.certificate, time: 0, cut: NO_CUT, introduces: [] }
    return signEntry(this.keys, { ...defaults, change, ...fields })
  }

  /** By default it covers no commit and has no page. */
  snapshot(store, fields) {
    return signSnapshot(this.keys, {
      store,
      author: this.certificate,
      heads: [],
      writers: [],
      certificates: [],
      introductions: [],
      pages: [],
      records: 0,
      history: { records: 0, latest: 0 },
      ...fields,
    })
  }

  /** By default it says that this device has no commit and lacks no content. */
  report(store, fields) {
    const empty = { knowledge: [], missingCount: 0, missing: [], choices: [] }
    return signReport(this.keys, { store, device: this.device, revision: 1, time: 0, ...empty, ...fields })
  }

  /** The ways in which this device, as a relay, could try to pass `other` off as the work of the author of `commit`. */
  alterations(commit, other) {
    const changes = [
      { body: other.signed.body },
      { ...other.signed, signature: commit.signed.signature },
      { ...other.signed, signature: this.keys.sign('commit', other.signed.envelope) },
    ]
    return changes.map((change) => readCommit({ ...commit.signed, ...change }))
  }
}

/**
 * A subclass says how to `dial` a victim and gives its `idOf`. It also lets time pass: `finish(promise)` until a
 * promise settles, and `digested(victim)` until the victim has dealt with what was sent.
 */
class BadPeer extends Forger {
  /** Every message that it was sent. */
  heard = []
  /** Whether a link has closed since this was last set to false. */
  dropped = false
  /** Whether it shows its certificate on each new link, unasked. */
  greets = true
  /** Gives the fields of the answer to a query, null to turn it down, or anything else falsy to leave it waiting. */
  answer = ({ type }) => (type === 'pull' ? { commits: this.#offered } : null)

  #offered = []
  #links = new Map()
  #everLinked = new Set()
  #replies = new Map()
  #nextId = 0

  constructor(identity, network, random) {
    super(identity, random)
    this.network = network
    network.onLink((link) => {
      this.#everLinked.add(link.remote)
      this.#links.set(link.remote, link)
      link.listen({ frame: (frame) => this.#receive(link, frame), closed: () => this.#closed(link) })
      if (this.greets) link.send(frameOf([{ type: 'notice', notice: this.hello() }]))
    })
  }

  hello() {
    return { type: 'hello', certificate: this.certificate }
  }

  linkTo(victim) {
    return this.#links.get(this.idOf(victim))
  }

  hasMet(victim) {
    return this.#everLinked.has(this.idOf(victim))
  }

  /** Sends one frame, if there is a link. */
  send(victim, messages, version) {
    this.linkTo(victim)?.send(frameOf(messages, version))
  }

  async tell(victim, ...notices) {
    const messages = notices.map((notice) => ({ type: 'notice', notice }))
    this.send(victim, messages)
    await this.digested(victim)
  }

  /** Resolves to the answer, to undefined if the request is turned down, or to null if the link is dropped. */
  async ask(victim, type, fields = {}) {
    const [id, link] = [this.#nextId++, this.linkTo(victim)]
    if (!link) return null
    this.send(victim, [{ type: 'request', id, query: { type, ...fields } }])
    return this.finish(new Promise((resolve) => this.#replies.set(id, { link, resolve })))
  }

  push(victim, ...commits) {
    return this.tell(victim, ...commits.map(({ store, signed }) => ({ type: 'push', store, commit: signed })))
  }

  /** Hands a commit over in each way that the protocol has: a push and a pull. */
  async deliver(victim, commit) {
    const { store, id, signed } = commit
    this.#offered = [signed]
    await this.push(victim, commit)
    await this.tell(victim, { type: 'heads', store, heads: [id] })
  }

  /** Hands over entries of a member log. `out` claims that the victim is no member. */
  announce(victim, entries, { out = false } = {}) {
    const { store, id } = entries.at(-1)
    return this.tell(victim, {
      type: 'members',
      store,
      heads: [id],
      out,
      entries: entries.map((it) => it.signed),
    })
  }

  /** Whether these bytes were anywhere in what it was sent. */
  learned(bytes) {
    return frameOf(this.heard).includes(bytes)
  }

  #receive(link, frame) {
    for (const message of decode(frameCodec, Buffer.from(frame)).messages) {
      this.heard.push(message)
      if (message.type === 'reply') this.#replies.get(message.id)?.resolve(message.answer)
      if (message.type !== 'request') continue
      const fields = this.answer(message.query)
      const answer = fields ? { type: message.query.type, ...fields } : undefined
      if (answer || fields === null) link.send(frameOf([{ type: 'reply', id: message.id, answer }]))
    }
  }

  #closed(link) {
    for (const reply of this.#replies.values()) if (reply.link === link) reply.resolve(null)
    if (this.#links.get(link.remote) !== link) return
    this.#links.delete(link.remote)
    this.dropped = true
  }
}

function frameOf(messages, version = PROTOCOL_VERSION) {
  return encode(frameCodec, { version, messages })
}

/** Stops a simulated machine, and takes its key and its place on the network. */
export class SimulatedBadPeer extends BadPeer {
  /** The simulated time that `tell` lets pass. */
  digestMs = 2000

  constructor({ world, replica, name, clock }) {
    clock.kill()
    world.wires.detach(name)
    const network = world.wires.attach(name, replica.identity.device, world.time.clock(0))
    super(replica.identity, network, world.random.fork(`bad peer ${name}`).bytes)
    Object.assign(this, { world, replica, name })
  }

  async dial(...victims) {
    this.network.want({ ...NOTHING, peers: victims.map(this.idOf) })
    await this.world.time.run(1000)
    if (!victims.every((victim) => this.hasMet(victim))) throw new Error('no link came up')
    return this
  }

  /** Breaks the link to the victim, and allows no other until `reconnect`. */
  disconnect(victim) {
    this.world.wires.setReachable(this.name, victim.name, false)
  }

  /** Waits for the victim to call on a new link, and greets it. */
  async reconnect(victim) {
    const old = this.linkTo(victim)
    this.network.want({ ...NOTHING, awaited: [this.idOf(victim)] })
    this.disconnect(victim)
    this.world.wires.setReachable(this.name, victim.name, true)
    await this.world.time.run(1000, () => ![old, undefined].includes(this.linkTo(victim)))
    if (!this.linkTo(victim)) throw new Error('no link came up')
    this.dropped = false
    await this.tell(victim, this.hello())
  }

  /** The heads that the machine had when it was taken over. */
  headsOf(store) {
    return this.replica.log.heads(this.replica.stores.byId(store))
  }

  commit(store, records, fields) {
    return super.commit(store, records, { parents: fields?.parents ?? this.headsOf(store), ...fields })
  }

  /** By default it follows the entries that the machine had when it was taken over. */
  entry(store, change, fields) {
    const { memberLog, stores } = this.replica
    return super.entry(store, change, {
      parents: fields?.parents ?? memberLog.of(stores.byId(store)).heads,
      ...fields,
    })
  }

  idOf(victim) {
    return victim.replica.identity.device
  }

  finish(promise) {
    return this.world.time.finish(promise)
  }

  digested() {
    return this.world.time.run(this.digestMs)
  }
}

/** Its victims are daemons, each with its device's `id`. The test opens and closes the network. */
export class RealBadPeer extends BadPeer {
  async dial(victim) {
    this.network.want({ ...NOTHING, peers: [victim.id] })
    await until(async () => (await this.ask(victim, 'probe')) !== null)
    return this
  }

  idOf(victim) {
    return victim.id
  }

  finish(promise) {
    return promise
  }

  /** Messages are handled in order. The second round covers a request that the first one drew. */
  async digested(victim) {
    for (let round = 0; round < 2; round++) await this.ask(victim, 'probe')
  }
}

/**
 * Three devices of one user, whose root is `store`. `a` and `b` are honest and hold `file`. `bad` is connected to `a`
 * alone and answers nothing. Once it has been dropped, it is a stranger until `reconnect`.
 */
export async function withBadPeer() {
  const world = await World.linked(1, ['a', 'b', 'bad'])
  const [a, b, taken] = world.machines
  a.kernel.write('file', 'first')
  await world.quiet()
  const bad = new SimulatedBadPeer(taken)
  Object.assign(bad, { greets: false, answer: () => undefined, digestMs: 200 })
  world.machines.pop()
  bad.disconnect(b)
  await bad.reconnect(a)
  return { world, a, b, bad, store: a.replica.stores.root.id }
}

/** Asserts that a change on each honest device reaches the other within seconds, with no fault on either. */
export async function stillSyncs(t, { world, a, b }) {
  const text = String(world.time.now)
  for (const machine of [a, b]) machine.kernel.write(`from ${machine.name}`, text)
  await world.time.run(5000)
  t.strictSame([await a.read('from b'), await b.read('from a')], [text, text])
  t.equal(a.api.status().stores[0].version, b.api.status().stores[0].version)
  t.strictSame([...a.faults, ...b.faults], [])
}

/** Asserts that no request about the store is answered, and that a file there stays unknown. */
export async function learnsNothing(t, bad, victim, store, { id, content, name, text }) {
  const [hashes, files] = [[content.hash], [{ object: id, content }]]
  const requests = {
    pull: { knowledge: [] },
    want: { hashes },
    has: { hashes },
    keeps: { files },
  }
  for (const [type, fields] of Object.entries(requests)) {
    t.equal(await bad.ask(victim, type, { store, ...fields }), undefined, `${type} is turned down`)
  }
  const probed = await bad.ask(victim, 'probe')
  t.notOk(probed?.stores.some((it) => it.store === store))
  await bad.ask(victim, 'entries', { store, known: [] })
  t.notOk(bad.learned(name), 'no name')
  t.notOk(bad.learned(text), 'no bytes')
}
