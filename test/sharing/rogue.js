import { decode, encode } from '../../dist/model/codec.js'
import { RUN_BYTES, signCommit } from '../../dist/model/commit.js'
import { DOT_BYTES } from '../../dist/model/version-vector.js'
import { frameCodec, PROTOCOL_VERSION } from '../../dist/sync/messages.js'

/** Takes a simulated machine's key and place on the network, and speaks the protocol with no regard for rights. */
export class Rogue {
  /** Every message that it was sent. */
  heard = []
  /** What it serves to whoever pulls. */
  #offered = []
  #links = new Map()
  #replies = new Map()
  #nextId = 0

  constructor(machine) {
    const { world, replica, name } = machine
    const { keys, card, device } = replica.identity
    Object.assign(this, { world, replica, keys, card, device })
    machine.clock.kill()
    world.wires.detach(name)
    this.network = world.wires.attach(name, device, world.time.clock(0))
    this.network.onLink((link) => {
      this.#links.set(link.remote, link)
      link.listen({ frame: (frame) => this.#receive(link, frame), closed() {} })
      this.#send(link, { type: 'notice', notice: { type: 'hello', card: this.card } })
    })
  }

  async dial(...machines) {
    this.network.want({ peers: machines.map(deviceOf), announce: [], lookup: [] })
    await this.world.time.run(1000)
    if (!machines.every((machine) => this.#links.has(deviceOf(machine)))) throw new Error('no link came up')
    return this
  }

  /** Resolves to the answer, or to undefined if the request is turned down. */
  ask(machine, type, fields = {}) {
    const id = this.#nextId++
    this.#send(this.#links.get(deviceOf(machine)), { type: 'request', id, query: { type, ...fields } })
    return this.world.time.finish(new Promise((resolve) => this.#replies.set(id, resolve)))
  }

  async tell(machine, notice) {
    this.#send(this.#links.get(deviceOf(machine)), { type: 'notice', notice })
    await this.world.time.run(2000)
  }

  /** Hands a commit over in each way that the protocol has: a push, a pull and an appeal. */
  async deliver(machine, { store, id, signed }) {
    this.#offered = [signed]
    await this.tell(machine, { type: 'push', store, commit: signed })
    await this.tell(machine, { type: 'heads', store, heads: [id] })
    await this.tell(machine, { type: 'appeal', store, commits: [signed] })
  }

  /** A validly signed commit. By default it follows what the machine had when it was taken over. */
  commit(store, records, parents = this.replica.log.heads(this.replica.stores.byId(store))) {
    const run = this.world.random.bytes(RUN_BYTES).toString('hex')
    const fields = { store, author: this.device, run, sequence: 1, parents, time: 0, card: this.card }
    return signCommit(this.keys, fields, records)
  }

  version(value, follows = []) {
    const dot = this.world.random.bytes(DOT_BYTES).toString('hex')
    return { dot, follows, device: this.device, time: 0, value }
  }

  /** Whether these bytes were anywhere in what it was sent. */
  learned(bytes) {
    return encode(frameCodec, { version: PROTOCOL_VERSION, messages: this.heard }).includes(bytes)
  }

  #send(link, message) {
    link.send(encode(frameCodec, { version: PROTOCOL_VERSION, messages: [message] }))
  }

  #receive(link, frame) {
    for (const message of decode(frameCodec, frame).messages) {
      this.heard.push(message)
      if (message.type === 'reply') this.#replies.get(message.id)?.(message.answer)
      if (message.type !== 'request') continue
      const answer = message.query.type === 'pull' ? { type: 'pull', commits: this.#offered } : undefined
      this.#send(link, { type: 'reply', id: message.id, answer })
    }
  }
}

function deviceOf(machine) {
  return machine.replica.identity.device
}
