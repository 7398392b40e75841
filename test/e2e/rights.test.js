// A modified client against a real daemon. test/features/sharing/rights.test.js has many more cases, on simulated devices.
import { createHash } from 'node:crypto'
import { join } from 'node:path'
import t from 'tap'
import { realEnvironment } from '../../dist/app/daemon/environment.js'
import { readEntry } from '../../dist/members/entries.js'
import { parseBootstrap } from '../../dist/net/settings.js'
import { openNetwork } from '../../dist/net/open.js'
import { Replica } from '../../dist/tree/replica.js'
import { openStorage } from '../../dist/engine/open-storage.js'
import { openReadOnlyDisk } from '../../dist/db/read-only-disk.js'
import { learnsNothing, RealBadPeer } from '../support/bad-peer.js'
import { cluster, until } from './harness.js'

const log = { info() {}, warn() {} }
const { sandbox, owner, viewer, editor, stranger } = await cluster(t, [
  'owner',
  'viewer',
  'editor',
  'stranger',
])

function badPeer(t, identity) {
  const bootstrap = parseBootstrap(sandbox.bootstrap)
  const network = openNetwork({ bootstrap, lan: false, fixedPeers: [], port: 0, log, seed: identity.seed })
  t.teardown(() => network.close())
  return new RealBadPeer(identity, network)
}

/** Stops a device, and reads from its home what a modified client would have. */
async function takeOver(device) {
  await device.call('unmount', { force: false })
  await until(() => !device.pid)
  const env = realEnvironment(log)
  const storage = openStorage(openReadOnlyDisk(join(device.home, 'data')), env)
  const { identity, jobs } = new Replica(storage, env, {})
  const { seed, keys, certificate } = identity
  jobs.stop()
  await storage.close()
  return { seed, keys, certificate }
}

async function write(path, text) {
  await owner.sh('printf %s "$2" > "$1"', path, text)
  const { id } = await owner.call('pathStatus', { path: path.split('/') })
  const content = { hash: createHash('sha256').update(text).digest('hex'), size: text.length, depth: 0 }
  return { id: id.replaceAll('-', ''), content, name: path.split('/').at(-1), text }
}

await owner.sh('mkdir S')
const [shared, secret] = [
  await write('S/first-name', 'first bytes'),
  await write('private-name', 'private bytes'),
]
for (const guest of [viewer, editor]) {
  await guest.call('join', await owner.call('share', { path: ['S'], role: guest.name }))
  await guest.call('wait')
}
const [asViewer, asEditor, asStranger] = await Promise.all([viewer, editor, stranger].map(takeOver))
const status = await owner.call('status')
const [root, store] = status.stores.map(({ id }) => id)
owner.id = status.device.id

async function heads() {
  const log = await owner.call('log', { path: ['S'] })
  const commits = log.filter(({ summary }) => !/^(shared the folder|changed who has access)$/.test(summary))
  return commits.map(({ id }) => id).filter((id) => !commits.some(({ parents }) => parents.includes(id)))
}

async function isRejected(t, bad, commit) {
  const state = async () => [(await owner.call('status')).stores[1].version, await owner.sh('ls S')]
  const before = await state()
  await (await bad.dial(owner)).deliver(owner, commit)
  t.strictSame(await state(), before)
}

const comesToShow = (name) => until(async () => (await owner.sh('ls S')).includes(name))

t.test('an editor with another client reads and writes, as the others below try to', async (t) => {
  const bad = await badPeer(t, asEditor).dial(owner)
  await bad.ask(owner, 'pull', { store, knowledge: [] })
  await bad.ask(owner, 'want', { store, hashes: [shared.content.hash] })
  t.ok(bad.learned(shared.name) && bad.learned(shared.text) && bad.learned(Buffer.from(store, 'hex')))
  await bad.deliver(owner, bad.commit(store, bad.file('by-editor'), { parents: await heads() }))
  t.ok(await comesToShow('by-editor'))
})

t.test('an unknown key learns no name, chunk or store id, and writes nothing', async (t) => {
  const bad = await badPeer(t, asStranger).dial(owner)
  await learnsNothing(t, bad, owner, store, shared)
  await isRejected(t, bad, bad.commit(store, bad.file('by-stranger'), { parents: await heads() }))
  for (const id of [root, store, status.user.id]) t.notOk(bad.learned(Buffer.from(id, 'hex')))
})

t.test("a viewer's key reads the shared folder and nothing else, and writes nothing", async (t) => {
  const bad = await badPeer(t, asViewer).dial(owner)
  await bad.ask(owner, 'want', { store, hashes: [shared.content.hash, secret.content.hash] })
  t.ok(bad.learned(shared.text))
  await learnsNothing(t, bad, owner, root, secret)
  const { entries } = await bad.ask(owner, 'entries', { store, known: [] })
  const promotion = { type: 'member', user: bad.certificate.user.id, name: 'viewer', role: 'owner' }
  await bad.announce(owner, [bad.entry(store, promotion, { parents: [readEntry(entries.at(-1)).id] })])
  await isRejected(t, bad, bad.commit(store, bad.file('by-viewer'), { parents: await heads() }))
})

t.test('a commit that is altered in relay is rejected, and the true one is taken', async (t) => {
  const [relay, author, parents] = [badPeer(t, asViewer), badPeer(t, asEditor), await heads()]
  const [commit, other] = ['honest', 'altered'].map((name) =>
    author.commit(store, author.file(name), { parents }),
  )
  for (const altered of relay.alterations(commit, other)) await isRejected(t, relay, altered)
  t.match(owner.log, /dropped device .*does not match its signature/)
  await (await relay.dial(owner)).deliver(owner, commit)
  t.ok(await comesToShow('honest'))
})

t.test("a removed user's key is served nothing new, and writes nothing", async (t) => {
  const earlier = await heads()
  await owner.call('setMember', { path: ['S'], user: asEditor.certificate.user.id, role: 'none' })
  const later = await write('S/later-name', 'later bytes')
  const bad = await badPeer(t, asEditor).dial(owner)
  await learnsNothing(t, bad, owner, store, later)
  for (const parents of [earlier, await heads()])
    await isRejected(t, bad, bad.commit(store, bad.file('by-removed'), { parents }))
})
