import t from 'tap'
import { cluster, fingerprint, settle, until } from './harness.js'

const BIG_BYTES = 200 * 1024 * 1024

const traffic = async (device) => (await device.json('status')).traffic

t.test('devices ask for content only where it is', async (t) => {
  const { a, b, c } = await cluster(t, ['a', 'b', 'c'], { linked: true })
  await a.sh('for n in $(seq 300); do head -c 5000 /dev/urandom > $n; done')
  await settle(a, b, c)
  const expected = await fingerprint(a, '.')
  for (const device of [b, c]) {
    t.equal(await fingerprint(device, '.'), expected)
    const { nacks, contentRequests, contentBytesReceived } = await traffic(device)
    t.ok(contentRequests > 0)
    t.ok(nacks <= 6, `${nacks} nacks for 300 files`)
    t.ok(contentBytesReceived < 1.1 * 300 * 5000, 'nothing is fetched twice')
  }
})

t.test('a transfer whose source dies is finished from another holder, without starting over', async (t) => {
  const { a, b, c } = await cluster(t, ['a', 'b', 'c'], { linked: true })
  await c.run('pause')
  await a.sh(`head -c ${BIG_BYTES} /dev/urandom > big`)
  await settle(a, b)
  const expected = await fingerprint(a, '.')
  await b.run('pause')

  // The limit keeps the end of the transfer far off.
  await a.run('config', 'upload-limit', '10MB')
  await c.run('resume')
  await until(async () => (await c.call('status')).traffic.contentBytesReceived > BIG_BYTES / 5)
  await a.kill()
  t.ok((await traffic(c)).contentBytesReceived < BIG_BYTES, 'the source died midway')

  await b.run('resume')
  await settle(b, c)
  t.equal(await fingerprint(c, '.'), expected)
  t.ok((await traffic(c)).contentBytesReceived < 1.1 * BIG_BYTES)
})
