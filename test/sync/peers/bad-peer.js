import { decode, encode } from '../../../dist/base/codec.js'
import { RUN_BYTES, signCommit } from '../../../dist/log/commit.js'
import { EMPTY } from '../../../dist/model/content.js'
import { newObjectId, ROOT } from '../../../dist/model/ids.js'
import { DOT_BYTES } from '../../../dist/model/version-vector.js'
import { NOTHING } from '../../../dist/net/network.js'
import { frameCodec, PROTOCOL_VERSION } from '../../../dist/sync/messages.js'
import { World } from '../../sim/world.js'

/** Takes over a simulated machine. It has every right, sends whatever it is told, and by default answers nothing. */
class BadPeer {
  heard = []
  dropped = false
  /** Gives the answer to a query, or undefined to leave it waiting. */
  answer = () => undefined

  constructor(machine, victim) {
    const { world, replica, name } = machine
    Object.assign(this, { world, identity: replica.identity, random: world.random.fork('bad peer') })
    this.store = replica.stores.root.id
    this.heads = replica.log.heads(replica.stores.root)
    machine.clock.kill()
    world.wires.detach(name)
    world.wires.setReachable(name, victim.name, false)
    const network = world.wires.attach(name, this.identity.device, world.time.clock(0))
    network.want({ ...NOTHING, awaited: [victim.replica.identity.device] })
    network.onLink((link) => {
      const closed = () => (this.dropped ||= link === this.link)
      link.listen({ frame: (frame) => link === this.link && this.#receive(frame), closed })
      if (link.remote === victim.replica.identity.device) this.link = link
    })
    this.reach = (reachable) => world.wires.setReachable(name, victim.name, reachable)
  }

  async connect() {
    this.reach(false)
    this.link = undefined
    this.reach(true)
    await this.world.time.run(1000, () => this.link)
    this.dropped = false
    await this.tell({ type: 'hello', certificate: this.identity.certificate })
  }

  send(messages, version = PROTOCOL_VERSION) {
    this.link.send(encode(frameCodec, { version, messages }))
  }

  tell(...notices) {
    this.send(notices.map((notice) => ({ type: 'notice', notice })))
    return this.world.time.run(200)
  }

  commit(records, parents = this.heads) {
    const { keys, device: author, certificate } = this.identity
    const run = this.random.bytes(RUN_BYTES).toString('hex')
    return signCommit(
      keys,
      { store: this.store, author, run, sequence: 1, parents, time: 0, certificate },
      records,
    )
  }

  push(...commits) {
    return this.tell(...commits.map(({ signed }) => ({ type: 'push', store: this.store, commit: signed })))
  }

  dots(count) {
    return Array.from({ length: count }, () => this.random.bytes(DOT_BYTES).toString('hex'))
  }

  record(type, object, value, follows = []) {
    return {
      type,
      object,
      version: { dot: this.dots(1)[0], follows, device: this.identity.device, time: 0, value },
    }
  }

  place(object, name, fields) {
    return this.record('place', object, { parent: ROOT, name, moves: 0, born: true, ...fields })
  }

  newId(kind) {
    return newObjectId(kind, this.random.bytes)
  }

  /** The records of a new file. */
  file(name, content = EMPTY, object = this.newId('file')) {
    return [this.place(object, name), this.record('body', object, { content, mtime: 0n })]
  }

  #receive(frame) {
    for (const message of decode(frameCodec, frame).messages) {
      this.heard.push(message)
      const answer = message.type === 'request' && this.answer(message.query)
      if (answer)
        this.send([{ type: 'reply', id: message.id, answer: { type: message.query.type, ...answer } }])
    }
  }
}

/** `a` and `b` are honest and hold `file`. `bad` is connected to `a`. */
export async function withBadPeer() {
  const world = await World.linked(1, ['a', 'b', 'bad'])
  const [a, b, taken] = world.machines
  a.kernel.write('file', 'first')
  await world.quiet()
  const bad = new BadPeer(taken, a)
  world.machines.pop()
  world.wires.setReachable('b', 'bad', false)
  await bad.connect()
  return { world, a, b, bad }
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
