import { connect } from 'node:net'
import DHT from 'hyperdht'
import t from 'tap'
import { call } from '../../dist/net/tcp-endpoint.js'
import { loopbackDht, peer } from './peers.js'
import { World } from '../sim/world.js'
import { until } from '../support/until.js'

t.test('status says which device to update when a link greeting has another version', async (t) => {
  const world = await World.linked(1, ['a', 'b'])
  const [a, b] = world.machines
  // From its next start, `a` is on a real network.
  const real = peer(t, await loopbackDht(t), a.replica.identity.seed)
  world.wires.attach = () => real.network
  await a.crash()
  await world.time.run(1000)

  const port = await until(() => Number(/TCP port (\d+)/.exec(real.logged)?.[1]))
  const socket = connect(port, '127.0.0.1').on('error', () => {})
  t.teardown(() => socket.destroy())
  const stream = await call(socket, DHT.keyPair(b.replica.identity.seed), [real.id])
  stream.write(Buffer.of(200))
  await until(() => a.api.status().problems.length > 0)
  t.match(a.api.status().problems, [/^b speaks link protocol 200 and .* Update bbfs on this device\.$/])
})
