import t from 'tap'
import { assert } from '../../dist/base/assert.js'
import { checked, decode, uint } from '../../dist/base/codec.js'
import { apart, converges } from '../sim/scene.js'

const trip = () => assert(false, 'this is not reached')

t.test('a failed assertion ends a simulation, although the product catches it', async (t) => {
  const { world, a } = await apart('ab')
  const { database } = a.replica
  t.doesNotThrow(() => database.transact(() => database.afterCommit(trip)))
  await t.rejects(world.time.run(0), /this is not reached/)
  await t.rejects(world.time.run(0), /this is not reached/, 'a test cannot hide it by catching it either')
})

t.test("a failed assertion on a peer's message is not held against the peer", async (t) => {
  const { world, a, b } = await apart('ab')
  await world.heal()
  const [peer] = a.device.sync.peers.connected()
  const drops = t.capture(peer, 'drop', peer.drop)
  peer.handle = trip
  b.kernel.write('file', 'text')
  await t.rejects(world.time.run(1000), /this is not reached/)
  world.time.excuseAssertions()
  t.match(a.faults.splice(0), [/cannot handle a message/])
  await converges(t, world, { file: 'text' })
  t.strictSame(drops.args(), [])
})

t.test('a failed assertion in a decoder is not taken for malformed data', async (t) => {
  t.throws(() => decode(checked(uint(), 'number', trip), Buffer.of(1)), {
    message: /^An internal check failed/,
  })
})
