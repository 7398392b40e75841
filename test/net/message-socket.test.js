import { randomBytes } from 'node:crypto'
import { PassThrough } from 'node:stream'
import t from 'tap'
import { MessageSocket } from '../../dist/net/message-socket.js'
import { until } from '../until.js'

function prefixed(length) {
  const message = randomBytes(3 + length)
  message.writeUIntLE(length, 0, 3)
  return message
}

const OPENING = [32, 96, 56].map(prefixed)

/** Gives the messages that come of these bytes, and how many empty events there were. */
function feed(bytes, step, onMessage = () => {}) {
  const socket = new PassThrough()
  const heard = { messages: [], signsOfLife: 0 }
  new MessageSocket(socket).on('data', (data) =>
    data.length > 0 ? onMessage(heard.messages.push(data)) : heard.signsOfLife++,
  )
  for (let at = 0; at < bytes.length; at += step) socket.write(Buffer.from(bytes.subarray(at, at + step)))
  return heard
}

t.test('messages come whole, however their bytes are split', async (t) => {
  const sent = [...OPENING, ...[0, 1, 70_000, 17, 0].map(prefixed)]
  for (const step of [1, 2, 7, 65_536, 1 << 20]) {
    const { messages } = feed(Buffer.concat(sent), step)
    await until(() => messages.length === sent.length)
    t.ok(messages.every((message, index) => message.equals(sent[index])))
  }
})

t.test('part of a long message counts as a sign of life', async (t) => {
  const heard = feed(Buffer.concat([...OPENING, prefixed(1 << 20).subarray(0, 100_000)]), 10_000)
  t.ok(await until(() => heard.signsOfLife > 0))
  t.equal(heard.messages.length, OPENING.length)
})

t.test('other work gets a turn between long messages', async (t) => {
  const sent = [...OPENING, ...Array(6).fill(600_000).map(prefixed)]
  const countsAtTurns = new Set()
  const { messages } = feed(Buffer.concat(sent), 65_536, () =>
    setImmediate(() => countsAtTurns.add(messages.length)),
  )
  await until(() => countsAtTurns.has(sent.length))
  t.strictSame([...countsAtTurns], [4, 5, 6, 7, 8, 9])
})
