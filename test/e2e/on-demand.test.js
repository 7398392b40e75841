import t from 'tap'
import { cluster, settle, until } from './harness.js'

const MIB = 1024 * 1024
const { a, b } = await cluster(t, ['a', 'b'], { mounted: false })
await Promise.all([a.mount(), b.mount('--on-demand')])
await b.linkTo(a)
// Only the start of the huge file is random, which is all that reading its head could fetch.
await a.sh(`mkdir d; head -c 64M /dev/urandom > video; head -c 16M /dev/urandom > huge; truncate -s 1G huge
  for name in 1 2 3; do head -c 1M /dev/urandom > d/$name; done`)
await settle(a, b)

const traffic = async () => (await b.json('status')).traffic
const stored = async () => (await b.json('status')).storage.contentBytes

t.test('listing, renaming, moving and deleting fetch nothing', async (t) => {
  t.equal(await b.sh('ls -lR > /dev/null; stat -c %s huge d/1'), `${1024 * MIB}\n${MIB}\n`)
  await b.sh('mv d e; mv e/1 e/one; mv e/2 two; rm e/3')
  await settle(a, b)
  t.equal(await a.sh('find . -size 1024k | sort'), './e/one\n./two\n')
  t.equal((await traffic()).contentBytesReceived, 0)
})

t.test('head of a 1 GiB file moves under 8 MiB', async (t) => {
  const before = (await traffic()).bytesReceived
  t.equal(await b.sh('head huge | cksum'), await a.sh('head huge | cksum'))
  await settle(a, b)
  const moved = (await traffic()).bytesReceived - before
  t.ok(moved > 0 && moved < 8 * MIB, `${moved} bytes`)
})

t.test('cache-size bounds the cache while a larger file streams through it', async (t) => {
  await b.run('config', 'cache-size', '8MiB')
  const before = (await traffic()).contentBytesReceived
  let [peak, sum] = [0, undefined]
  const reading = b.sh('cksum < video').then((printed) => (sum = printed))
  await Promise.all([
    reading,
    until(async () => ((peak = Math.max(peak, await stored())), sum), { seconds: 90 }),
  ])
  t.equal(sum, await a.sh('cksum < video'))
  t.ok(peak < 16 * MIB, `at most ${peak} bytes`)
  await until(async () => (await stored()) <= 8 * MIB)
  await until(async () => parseInt(await b.sh('du -sm "$1"', b.home)) < 40)
  const moved = (await traffic()).contentBytesReceived - before
  t.ok(moved < 70 * MIB, `${moved} bytes fetched`)
})

t.test('with no holder online a read fails promptly, and pinned files and other work go on', async (t) => {
  await b.run('pin', b.path('two'))
  await a.run('pause')
  await t.rejects(b.sh('timeout 5 cat e/one > /dev/null'), /Input\/output error/)
  t.equal(await b.sh('cksum < two'), await a.sh('cksum < two'))
  t.equal(await b.sh('echo new > e/new; ls e'), 'new\none\n')
  await a.run('resume')
  await settle(a, b)
  t.equal(await b.sh('cksum < e/one'), await a.sh('cksum < e/one'))
})
