import t from 'tap'
import { isLoopbackOnly, parseBootstrap } from '../../dist/net/settings.js'

t.test('--bootstrap takes addresses or none, and is the public DHT only when absent', async (t) => {
  t.equal(parseBootstrap(undefined), 'public')
  t.equal(parseBootstrap(' None '), 'none')
  t.strictSame(parseBootstrap('localhost:1, dht.example:65535'), [
    { host: '127.0.0.1', port: 1 },
    { host: 'dht.example', port: 65535 },
  ])
})

t.test('a bad address is refused with its fault', async (t) => {
  const faults = {
    '': /not of the form/,
    host: /not of the form/,
    'host:1,': /not of the form/,
    'udp://host:1': /not of the form/,
    'host:0': /port outside/,
    'host:65536': /port outside/,
    '[::1]:5': /IPv6/,
    '127.0.0.256:5': /names no host/,
    '0.0.0.0:5': /names no host/,
  }
  for (const [text, fault] of Object.entries(faults)) t.throws(() => parseBootstrap(text), fault, text)
})

t.test('a device keeps to loopback only if every address is loopback', async (t) => {
  t.ok(isLoopbackOnly(parseBootstrap('127.0.0.1:1,localhost:2,127.9.9.9:3')))
  for (const text of ['127.0.0.1:1,dht.example:2', '127.example:1', 'none', undefined]) {
    t.notOk(isLoopbackOnly(parseBootstrap(text)), text)
  }
})
