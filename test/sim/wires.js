import { NOTHING } from '../../dist/net/network.js'
import { Sieve } from './sieve.js'

const NOTICE_LOSS_MS = 12_000
const DIAL_MS = 40

const pairOf = (a, b) => [a, b].sort().join(' ')

/** The simulated network: who can reach whom, and links that delay, repeat and lose frames. */
export class Wires {
  frames = 0
  bytes = 0
  lastFrameAt = 0
  maxDelayMs = 4
  /** Of each link, in each direction. */
  bytesPerMs = Infinity
  /** One frame in this many arrives twice. */
  repeatOneIn = Infinity

  #time
  #random
  #networks = new Map()
  #blocked = new Set()
  #connections = new Map()
  /** By name: the store of which a device hears nothing for now, and the deliveries that wait. */
  #holds = new Map()

  constructor(time, random) {
    this.#time = time
    this.#random = random
  }

  /** A `Network` for the device of that name and key. */
  attach(name, key, clock) {
    const network = { name, key, interests: NOTHING, accept: undefined }
    this.#networks.set(name, network)
    return {
      want: (interests) => {
        network.interests = interests
        this.#dialSoon()
      },
      onLink: (listener) => (network.accept = listener),
      tried: () => new Promise((resolve) => clock.after(2 * DIAL_MS, resolve)),
      close: async () => this.#networks.get(name) === network && this.detach(name),
    }
  }

  interestsOf(name) {
    return this.#networks.get(name).interests
  }

  detach(name) {
    this.#networks.delete(name)
    for (const connection of this.#connections.values())
      if (connection.names.includes(name)) connection.end(name)
  }

  setReachable(a, b, reachable) {
    if (reachable) this.#blocked.delete(pairOf(a, b))
    else this.#blocked.add(pairOf(a, b))
    if (!reachable) this.#connections.get(pairOf(a, b))?.end()
    this.#dialSoon()
  }

  /** Frames from one to the other vanish, until the link times out. */
  loseOneWay(from, to) {
    const connection = this.#connections.get(pairOf(from, to))
    if (!connection) return
    connection.silenced = from
    this.#time.at(this.#time.now + NOTICE_LOSS_MS, () => connection.end())
  }

  /** The device hears of its other stores, but not of this one, until the returned function is called. */
  holdBack(name, store) {
    this.#holds.get(name)?.release()
    const release = () => {
      if (this.#holds.get(name) !== hold) return
      this.#holds.delete(name)
      for (const deliver of hold.waiting) deliver()
    }
    const hold = { store, waiting: [], release }
    this.#holds.set(name, hold)
    return release
  }

  #dialSoon() {
    this.#time.at(this.#time.now + DIAL_MS, () => {
      const wants = (a, b) =>
        a.interests.peers.includes(b.key) ||
        a.interests.lookup.some((topic) => b.interests.announce.includes(topic))
      // A device that wants nothing has no socket open.
      const listening = [...this.#networks.values()].filter(
        ({ interests }) => Object.values(interests).flat().length,
      )
      for (const a of listening) {
        for (const b of listening) {
          const pair = pairOf(a.name, b.name)
          if (a !== b && wants(a, b) && !this.#blocked.has(pair) && !this.#connections.has(pair))
            this.#connect(a, b)
        }
      }
    })
  }

  #connect(a, b) {
    const time = this.#time
    const pair = pairOf(a.name, b.name)
    const binding = this.#random.bytes(32)
    const ends = [a, b].map((network) => ({
      network,
      listener: undefined,
      closed: false,
      clearAt: 0,
      bytes: 0,
    }))
    const shut = (end) => {
      if (end.closed) return
      end.closed = true
      end.listener.closed()
    }
    const connection = {
      names: [a.name, b.name],
      silenced: undefined,
      /** A dead process hears nothing more. */
      end: (dead) => {
        if (this.#connections.get(pair) !== connection) return
        this.#connections.delete(pair)
        for (const end of ends) {
          if (end.network.name === dead) end.closed = true
          else time.at(time.now, () => shut(end))
        }
        this.#dialSoon()
      },
    }
    this.#connections.set(pair, connection)
    const later = (end, run, bytes = 0) => {
      end.clearAt = Math.max(end.clearAt, time.now + 1 + this.#random.below(this.maxDelayMs))
      end.clearAt += Math.ceil(bytes / this.bytesPerMs)
      end.bytes += bytes
      time.at(end.clearAt, run)
    }
    const sieve = new Sieve()
    const arrive = (frame, near, far) => {
      const hold = this.#holds.get(far.network.name)
      const deliver = (bytes) => far.closed || far.listener.frame(Buffer.from(bytes))
      if (!hold && !this.#holds.has(near.network.name)) return deliver(frame)
      const [passing, held] = sieve.split(frame, near.network.name, far.network.name, hold?.store)
      if (held) hold.waiting.push(() => deliver(held))
      return passing && deliver(passing)
    }
    const arrived = ({ bytes, clearAt }) =>
      this.bytesPerMs < Infinity ? bytes - Math.max(0, clearAt - time.now) * this.bytesPerMs : bytes
    for (const [index, near] of ends.entries()) {
      const far = ends[1 - index]
      near.network.accept({
        remote: far.network.key,
        binding,
        transport: 'simulated',
        backlogBytes: 0,
        get bytesArrived() {
          return arrived(near)
        },
        listen: (listener) => (near.listener = listener),
        close: () => later(far, () => connection.end()),
        send: (frame) => {
          this.frames++
          this.bytes += frame.length
          this.lastFrameAt = time.now
          if (near.closed || connection.silenced === near.network.name) return
          const copies = this.repeatOneIn < Infinity && this.#random.below(this.repeatOneIn) === 0 ? 2 : 1
          for (let copy = 0; copy < copies; copy++) later(far, () => arrive(frame, near, far), frame.length)
        },
      })
    }
  }
}
