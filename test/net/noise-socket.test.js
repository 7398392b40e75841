import { randomBytes } from 'node:crypto'
import { once } from 'node:events'
import { PassThrough } from 'node:stream'
import ReferenceCipher from 'noise-handshake/cipher.js'
import t from 'tap'
import { NoiseSocket } from '../../dist/net/noise-socket.js'
import { until } from '../support/until.js'

const MAX_PLAIN_BYTES = 65_519
const session = { tx: randomBytes(32), rx: randomBytes(32), rs: randomBytes(32) }

function prefixed(prefixBytes, bytes, length = bytes.length) {
  const prefix = Buffer.alloc(prefixBytes)
  prefix.writeUIntBE(length, 0, prefixBytes)
  return Buffer.concat([prefix, bytes])
}

/** What another implementation of Noise would send. */
function recordsOf(plain, step = MAX_PLAIN_BYTES) {
  const cipher = new ReferenceCipher(session.rx)
  return Array.from({ length: Math.ceil(plain.length / step) }, (_, index) =>
    prefixed(2, cipher.encrypt(plain.subarray(index * step, (index + 1) * step))),
  )
}

const framed = (messages) => Buffer.concat(messages.map((message) => prefixed(3, message)))

function feed(records, step = 65_536, onMessage = () => {}) {
  const [socket, bytes, messages] = [new PassThrough(), Buffer.concat(records), []]
  new NoiseSocket(socket, session).on('data', (data) => onMessage(messages.push(data)))
  for (let at = 0; at < bytes.length; at += step) socket.write(Buffer.from(bytes.subarray(at, at + step)))
  return { socket, messages }
}

/** Gives a socket, and a function for the plain text of each record that it has written. */
function recorded() {
  const written = []
  const raw = new PassThrough({
    write(bytes, _, done) {
      written.push(Buffer.from(bytes))
      done()
    },
  })
  const read = () => {
    const [cipher, bytes, plain] = [new ReferenceCipher(session.tx), Buffer.concat(written), []]
    for (let at = 2; at < bytes.length; at += 2)
      plain.push(cipher.decrypt(bytes.subarray(at, (at += bytes.readUInt16BE(at - 2)))))
    return plain
  }
  return { socket: new NoiseSocket(raw, session), read }
}

t.test('messages come whole, however their bytes are split', async (t) => {
  const sent = [0, 1, 70_000, 17, 0, 65_516, 3].map((length) => randomBytes(length))
  for (const recordStep of [50, MAX_PLAIN_BYTES]) {
    for (const step of [1, 2, 7, 65_536, 1 << 20]) {
      const { messages } = feed(recordsOf(framed(sent), recordStep), step)
      await until(() => messages.length === sent.length)
      t.ok(messages.every((message, index) => message.equals(sent[index])))
    }
  }
})

t.test('another implementation of Noise reads what is sent', async (t) => {
  const { socket, read } = recorded()
  const sent = [0, 1, 65_508, 65_509, 65_510, 300_000].map((length) => [randomBytes(7), randomBytes(length)])
  for (const [head, body] of sent) socket.write(head, body)
  t.ok(Buffer.concat(read()).equals(framed(sent.map((parts) => Buffer.concat(parts)))))
})

t.test('a record that is changed, repeated, left out or too short ends the stream', async (t) => {
  const sent = [1, 2, 3].map((byte) => Buffer.alloc(7, byte))
  const [first, second, third] = recordsOf(framed(sent), 10)
  const flipped = (at) => second.map((byte, index) => byte ^ Number(index === at))
  const short = [0, 15].map((length) => prefixed(2, Buffer.alloc(length)))
  for (const wrong of [flipped(5), flipped(second.length - 1), first, third, ...short]) {
    const { socket, messages } = feed([first, wrong, second, third])
    await once(socket, 'close')
    t.strictSame(messages, sent.slice(0, 1))
  }
})

t.test('a promise of a huge message ends the stream', async (t) => {
  const { socket } = feed(recordsOf(prefixed(3, Buffer.alloc(1), 9 << 20)))
  t.ok(await until(() => socket.destroyed))
})

t.test('an idle stream sends empty records, again and again', async (t) => {
  const { socket, read } = recorded()
  socket.setKeepAlive(5)
  await until(() => read().length >= 3)
  socket.destroy()
  t.equal(Buffer.concat(read()).length, 0)
})

t.test('part of a record is a sign of life, and silence ends the stream', async (t) => {
  const timer = { refreshed: 0, unref: () => timer, refresh: () => timer.refreshed++ }
  const raw = new PassThrough()
  const socket = new NoiseSocket(raw, session).on('data', () => t.fail('no message is whole'))
  const timers = t.capture(globalThis, 'setTimeout', () => timer)
  socket.setTimeout(10_000)
  const [[expire, ms]] = timers.args()
  timers.restore()
  raw.write(recordsOf(framed([randomBytes(1000)]))[0].subarray(0, 100))
  await until(() => timer.refreshed === 1)
  t.strictSame([ms, raw.destroyed], [10_000, false])
  expire()
  t.ok(raw.destroyed)
})

t.test('other work gets a turn between long messages', async (t) => {
  const sent = Array.from({ length: 6 }, () => randomBytes(1_200_000))
  const countsAtTurns = new Set()
  const { messages } = feed(recordsOf(framed(sent)), 65_536, () =>
    setImmediate(() => countsAtTurns.add(messages.length)),
  )
  await until(() => countsAtTurns.has(sent.length))
  t.strictSame([...countsAtTurns], [1, 2, 3, 4, 5, 6])
})
