import t from 'tap'
import { lan } from '../support/hosts.js'
import { settle, until } from './harness.js'

const MIB = 1024 * 1024
/** TCP hands a veth many segments as one packet, so they are lost in bursts. */
const LOSS = 'numgen random mod 100 < 5 drop'

t.jobs = 2

async function peerOf(device) {
  return (await device.call('status')).peers[0]
}

t.test('a 200 MiB file crosses a lossy link that is cut halfway, without starting over', async (t) => {
  const { sandbox, hosts } = await lan(t, 2)
  const [left, right] = hosts
  const [a, b] = [sandbox.device('a'), sandbox.device('b')]
  await Promise.all([left.mount(a), right.mount(b), left.filter(LOSS), right.filter(LOSS)])
  await b.linkTo(a)
  await settle(a, b)
  await right.filter(LOSS, 'quota over 100 mbytes drop')
  const sum = await a.sh('head -c 200M /dev/urandom | tee big | sha256sum')

  await until(async () => !(await peerOf(b)).connected, { seconds: 120 })
  const received = async () => (await b.json('status')).traffic.contentBytesReceived / MIB
  const atCut = await received()
  t.ok(atCut > 70 && atCut <= 100, `${atCut} MiB had arrived at the cut`)

  await right.filter(LOSS)
  await settle(a, b)
  t.equal(await b.sh('sha256sum < big'), sum)
  const inAll = await received()
  t.ok(inAll < 210, `${inAll} MiB arrived in all`)
})

t.test('devices that meet through a DHT', async (t) => {
  const { sandbox, hosts } = await lan(t, 3)
  const [left, right, third] = hosts
  const flags = ['--no-lan', '--bootstrap', await third.startDht()]
  const [a, b] = [sandbox.device('a'), sandbox.device('b')]
  const use = (transport, seconds) =>
    until(async () => (await Promise.all([a, b].map(peerOf))).every((peer) => peer.transport === transport), {
      seconds,
    })
  const arrives = async (name, seconds) => {
    await a.sh('echo news > "$1"', name)
    return until(async () => (await b.sh('cat "$1"', name)) === 'news\n', { seconds })
  }
  await Promise.all([left.mount(a, ...flags), right.mount(b, ...flags), left.filter('meta l4proto tcp drop')])

  await t.test('stay on UDP while TCP is blocked, and move once one of them can call', async (t) => {
    await b.linkTo(a)
    t.ok(await arrives('by-udp', 10))
    t.ok(await use('udp', 5))
    await left.filter('tcp flags == syn drop')
    t.ok(await use('tcp', 15))
  })

  await t.test('fall back when TCP goes silent, and stay connected meanwhile', async (t) => {
    const seen = new Set([(await peerOf(a)).transport])
    await left.filter('meta l4proto tcp drop')
    await a.sh('echo news > meanwhile')
    await until(async () => seen.add((await peerOf(a)).transport).has('udp'), { seconds: 15 })
    t.strictSame([...seen], ['tcp', 'udp'])
    t.ok(await arrives('fallen-back', 5))
    t.ok(await until(async () => (await b.sh('cat meanwhile')) === 'news\n', { seconds: 5 }))
    await left.filter()
  })

  await t.test('resume after a change of address', async (t) => {
    await right.setAddress('192.0.2.22')
    t.ok(await arrives('moved', 15))
  })

  await t.test('resume after a suspend that outlasts the link', async (t) => {
    process.kill(b.pid, 'SIGSTOP')
    await until(async () => !(await peerOf(a)).connected, { seconds: 15 })
    process.kill(b.pid, 'SIGCONT')
    t.ok(await arrives('woken', 10))
  })
})
