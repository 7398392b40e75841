import { once } from 'node:events'
import { hostname } from 'node:os'
import { createInterface } from 'node:readline'
import { fileURLToPath } from 'node:url'
import t from 'tap'
import { lan } from '../support/hosts.js'
import { cluster, settle, until } from './harness.js'

const EAVESDROPPER = fileURLToPath(new URL('../net/eavesdropper.js', import.meta.url))

/** Resolves to a list that grows with each mDNS packet that the host hears. */
async function eavesdrop(host) {
  const lines = createInterface({ input: host.spawn([process.execPath, EAVESDROPPER, host.address]).stdout })
  const packets = []
  lines.on('line', (line) => line && packets.push(Buffer.from(line, 'hex')))
  await once(lines, 'line')
  return packets
}

async function arrives(name, from, to, seconds) {
  await from.sh('echo news > "$1"', name)
  return until(async () => (await to.sh('cat "$1"', name)) === 'news\n', { seconds })
}

t.test('devices on a LAN with no DHT', async (t) => {
  const { sandbox, hosts } = await lan(t, 3)
  const [left, right, bystander] = hosts
  const packets = await eavesdrop(bystander)
  const [a, b, c] = ['alices-laptop', 'alices-desktop', 'alices-spare'].map((name) => sandbox.device(name))
  await Promise.all([left.mount(a), right.mount(b), right.mount(c)])

  await t.test('are silent and open no socket while they know nobody', async (t) => {
    t.strictSame([await left.sh('ss -Htuan'), await right.sh('ss -Htuan'), packets], ['', '', []])
  })

  await t.test('link and sync, two of them on one host', async (t) => {
    await b.linkTo(a)
    await c.linkTo(b)
    await settle(a, b, c)
    t.ok(await arrives('first', a, c, 5))
    t.match((await b.json('status')).peers, [{ transport: 'tcp' }, { transport: 'tcp' }])
    await c.unmount()
  })

  await t.test('resume after one is killed and started again', async (t) => {
    await b.kill()
    await right.mount(b)
    t.ok(await arrives('restarted', a, b, 5))
  })

  await t.test('resume after a change of address', async (t) => {
    await right.setAddress('192.0.2.22')
    t.ok(await arrives('moved', a, b, 9))
  })

  await t.test('resume after a start with no network', async (t) => {
    await b.unmount()
    await right.setAddress(null)
    await right.mount(b)
    await right.setAddress('192.0.2.23')
    t.ok(await arrives('plugged-in', b, a, 8))
  })

  await t.test('resume after a suspend that outlasts the link', async (t) => {
    process.kill(b.pid, 'SIGSTOP')
    await until(async () => (await a.call('status')).peers.every(({ connected }) => !connected))
    process.kill(b.pid, 'SIGCONT')
    t.ok(await arrives('woken', a, b, 5))
  })

  await t.test('announce no name, no id, and nothing twice', async (t) => {
    const heard = Buffer.concat(packets)
    for (const { device, user, stores } of [await a.json('status'), await b.json('status')]) {
      for (const name of [device.name, `${hostname()}\x05local`]) t.notOk(heard.includes(name))
      for (const id of [device.id, user.id, ...stores.map(({ id }) => id)]) {
        t.notOk(heard.includes(id.slice(0, 12)) || heard.includes(id.slice(0, 12), 'hex'), id)
      }
    }
    const tokens = packets.flatMap((packet) => [...new Set(packet.toString('latin1').match(/[0-9a-f]{32}/g))])
    t.ok(tokens.length > 100)
    t.equal(new Set(tokens).size, tokens.length)
  })
})

t.test('another user joins a shared folder on a LAN with no DHT', async (t) => {
  const { sandbox, hosts } = await lan(t, 2)
  const [a, b] = [sandbox.device('a'), sandbox.device('b')]
  await Promise.all([hosts[0].mount(a), hosts[1].mount(b)])
  await a.sh('mkdir team')
  const { code } = await a.json('share', a.path('team'))
  await b.run('join', code, b.path('team'))
  t.ok(await arrives('team/first', a, b, 5))
})

t.test('with --no-lan there is no multicast, and --peer finds a fixed --port', async (t) => {
  const { sandbox, hosts } = await lan(t, 2)
  const [left, right] = hosts
  const packets = await eavesdrop(left)
  const [a, b] = [sandbox.device('a'), sandbox.device('b')]
  await Promise.all([
    left.mount(a, '--no-lan', '--port', '7001'),
    right.mount(b, '--no-lan', '--peer', `${left.address}:7000`, '--peer', `${left.address}:7001`),
  ])
  await b.linkTo(a)
  t.ok(await arrives('first', a, b, 5))
  await a.kill()
  await left.mount(a, '--no-lan', '--port', '7001')
  t.ok(await arrives('restarted', a, b, 8))
  t.strictSame(packets, [])
})

t.test('a wrong --peer or --port is refused with its remedy', async (t) => {
  const { a } = await cluster(t, ['a'], { mounted: false })
  const mount = (...flags) => a.attempt('mount', a.mountpoint, ...flags)
  t.match(await mount('--peer', 'nas'), { code: 1, stderr: /peer address "nas".*HOST:PORT/ })
  t.match(await mount('--peer', '192.0.2.1:7000'), { code: 1, stderr: /loopback only.*--bootstrap/ })
  t.match(await mount('--port', '65536'), { code: 2, stderr: /0 to 65535/ })
})
