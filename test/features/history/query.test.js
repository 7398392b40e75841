// Slow, so `scripts/test --quick` leaves it out.
import t from 'tap'
import { decodePage } from '../../../dist/log/snapshot.js'
import { versionLabel } from '../../../dist/model/version-vector.js'
import { SnapshotStore } from '../../../dist/snapshots/snapshot-store.js'
import { PeerUnavailable } from '../../../dist/sync/peer.js'
import { Forger } from '../../support/bad-peer.js'
import { DAY, moment, save, versionsOf } from '../../support/moments.js'
import { invite } from '../../sim/sharing.js'
import { World } from '../../sim/world.js'

const EDITS = 16
const ALL = Array.from({ length: EDITS }, (_, index) => `edit ${EDITS - 1 - index}`)
const PATH = 'd/notes'

const received = ({ api }) => api.status().traffic.bytesReceived
const oldestCommit = ({ api }) => api.log({ path: [] }).at(-1)?.id

/** Changes that make snapshots and leave no history. */
async function churn(machine, rounds = 2) {
  for (let round = 0; round < rounds; round++) {
    for (let index = 0; index < 6; index++) {
      machine.device.fs.setAttributes(machine.kernel.nodeOf('d'), { mtime: 'now' })
      await machine.publish()
      await machine.world.time.run(1000)
    }
    await machine.world.quiet()
  }
}

/** Adds a device that meets only `host`, and is cut off afterwards. */
async function newcomer(world, host, name) {
  const machine = await world.add(name)
  world.partition([host, machine])
  await world.link(host, machine)
  await world.meet(host, machine)
  return machine
}

/** `a` has edited a file, and `c` has started from a snapshot that covers all of that. */
async function started() {
  const world = new World(1)
  world.snapshotEvery = 10
  const a = await world.add('a')
  a.kernel.mkdir('d')
  let early
  for (const text of ALL.toReversed()) {
    await save(a, PATH, text)
    early ??= await moment(a)
  }
  await churn(a)
  const c = await newcomer(world, a, 'c')
  return { world, a, c, early }
}

async function listed(machine, path = PATH) {
  const versions = await machine.call('history', { path })
  return { versions: versions.length, whole: !versions.at(-1).olderUnlisted }
}

t.test('a first sync costs about the size of the tree, however many versions history keeps', async (t) => {
  const firstSync = async (rounds) => {
    const world = new World(1)
    world.snapshotEvery = 50
    const a = await world.add('a')
    for (let round = 0; round < rounds; round++) {
      for (let file = 0; file < 100; file++) a.kernel.write(`f${file}`, `${round} ${file}`.padEnd(20))
      await a.publish()
      await world.time.run(10_000)
    }
    const c = await newcomer(world, a, 'c')
    await world.heal()
    await world.time.run(DAY)
    return received(c)
  }
  const [few, many] = [await firstSync(1), await firstSync(20)]
  t.ok(many < few * 2, `${few} and ${many} bytes`)
})

t.test(
  'offline, a new device says that it lacks the older versions, and restores no false past',
  async (t) => {
    const { world, a, c, early } = await started()
    const { version } = (await a.call('history', { path: PATH })).at(-1)
    t.strictSame(await listed(c), { versions: 1, whole: false })
    await t.rejects(c.call('read', { path: PATH, version, offset: 0 }), /does not have the list of older/)
    await t.rejects(c.call('restore', { path: 'd', at: early }), /does not have the history of that time/)
    t.ok(c.kernel.list(`.bbfs/history/${PATH}`).includes('older versions need another device online'))

    const since = await moment(c)
    await save(c, 'new', 'first')
    await save(c, 'new', 'second')
    t.strictSame(await listed(c, 'new'), { versions: 2, whole: true })
    await save(c, PATH, 'a mistake')
    await c.call('restore', { path: 'd', at: since })
    t.equal(await c.read(PATH), ALL[0], 'what it saw itself can be undone')

    await world.meet(a, c)
    t.strictSame(await listed(c), { versions: EDITS + 2, whole: true }, 'the list came when it could')
  },
)

const ASKINGS = {
  history: async (t, { c }) => t.strictSame(await versionsOf(c, PATH), ALL),
  async 'restore --version'(t, { a, c }) {
    const { version } = (await a.call('history', { path: PATH })).at(-1)
    await c.call('restore', { path: PATH, version })
    t.equal(await c.read(PATH), 'edit 0')
  },
  async 'restore --at'(t, { c, early }) {
    await c.call('restore', { path: 'd', at: early })
    t.equal(await c.read(PATH), 'edit 0')
  },
  async '.bbfs/history'(t, { world, c }) {
    const folder = `.bbfs/history/${PATH}`
    await world.time.finish(c.device.mounted.beforeListing(c.kernel.nodeOf(folder)))
    t.equal(c.kernel.list(folder).length, EDITS)
  },
}
for (const [name, ask] of Object.entries(ASKINGS)) {
  t.test(`${name} fetches the list, though the snapshot has been replaced since`, async (t) => {
    const scene = await started()
    await churn(scene.a)
    await scene.c.crash()
    await scene.world.heal()
    await ask(t, scene)
  })
}

t.test(
  'with the list out of reach the log is still cut, and nobody takes a part for the whole',
  async (t) => {
    const { world, a, c } = await started()
    await save(c, PATH, 'from c')
    const first = oldestCommit(c)
    await churn(c, 3)
    t.not(oldestCommit(c), first)
    const e = await newcomer(world, c, 'e')
    world.partition([c, e])
    await world.quiet()
    t.strictSame(await listed(e), { versions: 2, whole: false })
    await world.meet(a, c)
    t.equal((await listed(a)).versions, EDITS + 1, 'a device that has the versions keeps them')

    await world.time.run(31 * DAY)
    t.strictSame(await listed(e), { versions: 1, whole: true }, 'what is missing expires like the rest')
  },
)

t.test('a device that got the list from a later snapshot than its own still hands it on', async (t) => {
  const { world, a, c } = await started()
  // From here on, snapshots fall due only on `a`.
  world.snapshotEvery = undefined
  await c.crash()
  const e = await newcomer(world, c, 'e')
  world.partition([a, c])
  for (const text of ['first', 'second']) await save(a, 'other', text)
  await churn(a)
  t.strictSame(await listed(c), { versions: EDITS, whole: true })
  world.partition([c, e])
  await world.quiet()
  await listed(e)
  await world.quiet()
  t.strictSame(await listed(e), { versions: EDITS, whole: true })
})

t.test('a server gets the old versions through a device that has not fetched their list', async (t) => {
  const { world, a, c } = await started()
  const s = await world.add('s', 0, { server: true })
  world.partition([c, s])
  await s.call('join', await c.call('enroll'))
  await world.quiet()
  await world.heal()
  t.equal(s.api.status().storage.contentBytes, ALL.join('').length)
  t.strictSame(
    [a, c, s].flatMap(({ faults }) => faults),
    [],
  )
})

t.test(
  "a file that was shared before its old versions were listed has them on the user's devices alone",
  async (t) => {
    const { world, a, c } = await started()
    const guest = await world.add('guest')
    world.partition()
    await invite(world, c, 'd', guest, 'viewer')
    await world.meet(c, guest)
    t.strictSame(await listed(c), { versions: 1, whole: false })
    await c.crash()
    await world.heal()
    for (const machine of [a, c]) t.strictSame(await versionsOf(machine, PATH), ALL, machine.name)
    t.strictSame(await versionsOf(guest, PATH), [ALL[0]])
    t.strictSame(await listed(guest), { versions: 1, whole: true })
  },
)

t.test('a snapshot holds no replaced version', async (t) => {
  const { a } = await started()
  const snapshots = new SnapshotStore(a.replica)
  const { root } = a.replica.stores
  const records = snapshots.of(root)[0].pages.flatMap((hash) => decodePage(snapshots.page(root, hash)))
  t.equal(records.filter(({ type }) => type === 'body').length, 1)
  t.equal(a.replica.database.table('checkpoint pages').range({ limit: 9 }).length, 1)
})

t.test('a peer that keeps less history gives what it has, and that is not taken for the whole', async (t) => {
  const { world, a, c, early } = await started()
  const brief = await newcomer(world, a, 'brief')
  await listed(brief)
  await brief.call('config', { key: 'history-days', value: '1' })
  world.partition([brief, c])
  await world.time.run(2 * DAY)
  await t.rejects(c.call('restore', { path: 'd', at: early }), /does not have the history of that time/)
  t.equal(await c.read(PATH), ALL[0])
  await world.heal()
  await c.call('restore', { path: 'd', at: early })
  t.equal(await c.read(PATH), 'edit 0')
})

t.test('a new server pages through all history, and says so until it has it', async (t) => {
  const [FILES, VERSIONS] = [80, 8]
  const world = new World(1)
  world.snapshotEvery = 10
  const a = await world.add('a')
  a.kernel.mkdir('d')
  for (let text = 0; text < VERSIONS; text++) {
    for (let file = 0; file < FILES; file++) a.kernel.write(`d/${file}`, `${text} ${file}`.padEnd(10))
    await a.publish()
    await world.quiet()
  }
  const s = await world.add('s', 0, { server: true })
  const { peers } = a.device.sync
  const answer = peers.queryHandlers.get('history')
  const said = []
  let isWilling = false
  peers.onQuery('history', (peer, query) => {
    said.push(...s.api.status().waiting)
    if (!isWilling) throw new PeerUnavailable('not now')
    return answer(peer, query)
  })
  await s.call('join', await a.call('enroll'))
  await world.quiet()
  t.match(s.api.status().waiting, [/^Waiting for a device that has the history of user of a /])

  isWilling = true
  said.length = 0
  await s.crash()
  await world.quiet()
  t.equal(said.filter((it) => /^Fetching the history of user of a /.test(it)).length, 2, 'once for each page')
  t.match(said.at(-1), /^Fetching the content of old versions/)
  t.strictSame(s.api.status().waiting, [])
  t.equal(s.api.status().storage.contentBytes, FILES * VERSIONS * 10)
})

/** An editor has started from a snapshot of a share, and can reach only a viewer who has all its history. */
async function withViewer() {
  const world = new World(1)
  world.snapshotEvery = 10
  const [owner, viewer, editor] = [await world.add('o'), await world.add('v'), await world.add('e')]
  owner.kernel.mkdir('d')
  await invite(world, owner, 'd', viewer, 'viewer')
  await save(owner, PATH, ALL.at(-1))
  const early = await moment(owner)
  for (const text of ALL.toReversed().slice(1, -1)) await save(owner, PATH, text)
  // After a restart the last version has a lane of its own, so an earlier one can claim to follow it.
  await owner.crash()
  await save(owner, PATH, ALL[0])
  await churn(owner)
  await world.heal()
  world.partition([owner, editor])
  await invite(world, owner, 'd', editor, 'editor')
  await world.quiet()
  await world.meet(owner, viewer)
  world.partition([viewer, editor])
  await world.quiet()
  return { world, owner, viewer, editor, early }
}

t.test("a viewer's answer lists old versions, and restores no time", async (t) => {
  const { editor, early } = await withViewer()
  t.strictSame(await versionsOf(editor, PATH), ALL)
  await t.rejects(editor.call('restore', { path: 'd', at: early }), /no connected device can vouch/)
  const { version } = (await editor.call('history', { path: PATH })).at(-1)
  await editor.call('restore', { path: PATH, version })
  t.equal(await editor.read(PATH), 'edit 0')
})

t.test('a false answer changes no file, reaches no other store, and gives way to a true one', async (t) => {
  const { world, owner, viewer, editor, early } = await withViewer()
  await save(editor, 'private', 'a secret')
  const { content } = editor.row('private').state.body.heads[0].value
  const { id, state, store } = editor.row(PATH)
  const [first, second] = [...owner.replica.history.records(owner.row(PATH), 'body')].filter(
    ({ version }) => version.dot !== state.body.heads[0].dot,
  )
  const forge = (record, fields) => ({ ...record, version: { ...record.version, ...fields } })
  const forger = new Forger(viewer.replica.identity)
  const records = [
    forge(first, { device: editor.replica.identity.device, value: { content, mtime: 0n } }),
    forge(second, { follows: [state.body.heads[0].dot] }),
    forger.body(id),
    forger.place(id, 'renamed'),
    ...forger.file('planted'),
  ]
  viewer.device.sync.peers.onQuery('history', () => ({ records, wholeSince: 0, fetching: false }))
  const [tree, { stores }] = [await editor.tree(), editor.api.status()]

  const versions = await editor.call('history', { path: PATH })
  t.equal(versions.length, 2, 'only a version that the file has replaced is listed')
  t.match(versions.at(-1), { device: 'v', olderUnlisted: true })
  await t.rejects(
    editor.call('restore', { path: PATH, version: versionLabel(first.version.dot) }),
    /No connected/,
  )
  await world.quiet()
  t.strictSame([await editor.tree(), editor.api.status().stores], [tree, stores])
  t.notOk(editor.replica.contents.chunks.isIn(content.hash, store))

  await world.heal()
  t.strictSame(await versionsOf(editor, PATH), ALL)
  await editor.call('restore', { path: PATH, at: early })
  t.equal(await editor.read(PATH), 'edit 0')
})

t.test("a version that only an editor's answer tells of is shown as that editor's claim", async (t) => {
  const { world, owner, viewer, editor } = await withViewer()
  await owner.call('setMember', { path: 'd', user: 'v', role: 'editor' })
  await world.meet(owner, viewer)
  world.partition([viewer, editor])
  await world.quiet()
  const versions = await editor.call('history', { path: PATH })
  t.match(versions.at(-1), { device: 'v', claimedFrom: owner.name })
  t.notOk(versions.at(-1).olderUnlisted)
})
