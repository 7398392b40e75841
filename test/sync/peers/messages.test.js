import t from 'tap'
import { EMPTY } from '../../../dist/model/content.js'
import { sha256 } from '../../../dist/model/ids.js'
import { PROTOCOL_VERSION } from '../../../dist/sync/messages.js'
import { seededBytes } from '../../support/seeded.js'
import { stillSyncs, withBadPeer } from '../../support/bad-peer.js'

const requests = (count, query) => Array.from({ length: count }, (_, id) => ({ type: 'request', id, query }))
const asked = (bad, type) => bad.heard.some(({ query }) => query?.type === type)

t.test('a peer that sends a malformed or forged commit is dropped, and nothing of it shows', async (t) => {
  const scene = await withBadPeer()
  const { a, bad, store } = scene
  const tampered = (fields) => ({
    store,
    signed: { ...bad.commit(store, bad.file('new')).signed, ...fields },
  })
  const sized = (size, depth) => bad.commit(store, bad.file('new', { ...EMPTY, size, depth }))
  const commits = [
    ...['a/b', '/', 'a\0b', '.', '..', '', 'x'.repeat(256)].map((name) => bad.commit(store, bad.file(name))),
    sized(2 ** 52, 8),
    sized(2 ** 30, 0),
    sized(1, 200),
    tampered({ signature: '00'.repeat(64) }),
    tampered({ body: bad.commit(store, bad.file('other')).signed.body }),
    tampered({ envelope: Buffer.alloc(0) }),
  ]
  for (const [index, commit] of commits.entries()) {
    await bad.reconnect(a)
    await bad.push(a, commit)
    t.strictSame([bad.dropped, a.kernel.list()], [true, ['file']], `commit ${index}`)
  }
  await stillSyncs(t, scene)
})

t.test('a chunk with the wrong bytes is never read, and its sender is dropped', async (t) => {
  const scene = await withBadPeer()
  const { a, bad, store } = scene
  bad.answer = ({ type }) => type === 'want' && { chunks: [Buffer.from('wrong')] }
  await bad.push(a, bad.commit(store, bad.file('new', { size: 5, hash: sha256('right'), depth: 0 })))
  t.ok(bad.dropped)
  await t.rejects(a.read('new'), { code: 'EIO' })
  await stillSyncs(t, scene)
})

t.test('a flood of commits whose earlier commits never come leaves no trace', async (t) => {
  const scene = await withBadPeer()
  const { a, bad, store } = scene
  const orphans = Array.from({ length: 300 }, () => bad.after(bad.commit(store, []), bad.file('orphan')))
  bad.answer = ({ type }) => type === 'pull' && { commits: orphans.map(({ signed }) => signed) }
  await bad.push(a, ...orphans)
  t.strictSame(a.kernel.list(), ['file'])
  t.ok(bad.heard.filter(({ query }) => query?.type === 'pull').length <= 2)
  await stillSyncs(t, scene)
})

t.test('a peer that floods with requests, guessed codes or certificates is dropped', async (t) => {
  const scene = await withBadPeer()
  const { world, a, bad, store } = scene
  const floods = [
    requests(4096, { type: 'pull', store, knowledge: [], declined: false }),
    requests(4096, { type: 'proveCode', proof: sha256('a guess') }),
    Array(1000).fill({ type: 'notice', notice: bad.hello() }),
  ]
  for (const flood of floods) {
    await bad.reconnect(a)
    bad.send(a, flood)
    t.ok(await world.time.run(200, () => bad.dropped))
  }
  await stillSyncs(t, scene)
})

const INCOMPRESSIBLE = seededBytes(30_000)

t.test('a peer that asks for gigabytes and reads nothing costs only megabytes', async (t) => {
  const { world, a, bad, store } = await withBadPeer()
  a.kernel.write('big', INCOMPRESSIBLE)
  await world.time.run(2000)
  const { link } = a.device.sync.peers.get(bad.device)
  link.send = (frame) => (link.backlogBytes += frame.length)
  const { chunks } = a.replica.contents
  const data = chunks.read(a.row('big').shown.body.content.hash)
  let read = 0
  chunks.readInto = (_, target) => (read += data.copy(target)) > 0
  bad.send(a, requests(1000, { type: 'want', store, hashes: Array(128).fill(sha256(data)) }))
  t.ok(await world.time.run(200, () => bad.dropped))
  t.ok(read > 0 && read < 160 << 20, `${read} bytes were read`)
})

t.test('floods of sets and reports do not stop others from syncing', async (t) => {
  const scene = await withBadPeer()
  const { a, bad, store } = scene
  const heads = bad.headsOf(store)
  const filter = Buffer.alloc(128, 0xff)
  await bad.tell(
    a,
    ...Array.from({ length: 2000 }, (_, upTo) => ({
      type: 'set',
      store,
      heads,
      filter,
      count: 2 ** 52,
      upTo,
    })),
  )
  const have = [{ tag: a.replica.identity.device.slice(0, 12), revision: 2 ** 52 }]
  await bad.tell(a, ...Array(200).fill({ type: 'reports', store, have }))
  bad.answer = ({ type }) => type === 'want' && { chunks: [] }
  await stillSyncs(t, scene)
})

for (const [how, stall] of Object.entries({
  'never answers a pull': () => undefined,
  'has endless news and no commits': ({ a, bad, store }) => {
    bad.send(a, [{ type: 'notice', notice: { type: 'heads', store, heads: [bad.commit(store, []).id] } }])
    return { commits: [] }
  },
})) {
  t.test(`a peer that ${how} does not hold up another's changes`, async (t) => {
    const { world, a, b, bad, store } = await withBadPeer()
    world.wires.setReachable('a', 'b', false)
    b.kernel.write('news', 'from b')
    bad.answer = ({ type }) => type === 'pull' && stall({ a, bad, store })
    await bad.tell(a, { type: 'heads', store, heads: [bad.commit(store, []).id] })
    t.ok(asked(bad, 'pull'))
    world.wires.setReachable('a', 'b', true)
    t.ok(await world.time.run(2500, () => a.kernel.stat('news')))
    t.equal(await a.read('news'), 'from b')
  })
}

t.test(
  'a file that a stalling peer was asked for comes from another, and the rest do not wait',
  async (t) => {
    const scene = await withBadPeer()
    const { world, a, b, bad, store } = scene
    await bad.push(a, bad.commit(store, bad.file('stalled', { size: 5, hash: sha256('bytes'), depth: 0 })))
    t.ok(asked(bad, 'want'))
    b.kernel.write('same', 'bytes')
    await stillSyncs(t, scene)
    t.ok(await world.time.run(20_000, () => bad.dropped))
    t.equal(await a.read('stalled'), 'bytes')
  },
)

t.test('status says which device to update when a peer has another protocol version', async (t) => {
  const scene = await withBadPeer()
  const { world, a, bad } = scene
  for (const [version, older] of [
    [PROTOCOL_VERSION + 1, 'this device'],
    [PROTOCOL_VERSION - 1, 'bad'],
  ]) {
    bad.send(a, [], version)
    await world.time.run(100)
    t.strictSame(a.api.status().problems, [
      `bad speaks protocol ${version} and this device speaks ${PROTOCOL_VERSION}. Update bbfs on ${older}.`,
    ])
  }
  await stillSyncs(t, scene)
  await bad.reconnect(a)
  t.strictSame(a.api.status().problems, [])
})
