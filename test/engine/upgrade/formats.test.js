import { execFileSync } from 'node:child_process'
import fs from 'node:fs'
import { join } from 'node:path'
import { fileURLToPath } from 'node:url'
import t from 'tap'
import { SnapshotStore } from '../../../dist/snapshots/snapshot-store.js'
import { realEnvironment } from '../../../dist/app/daemon/environment.js'
import { openDevice } from '../../../dist/engine/device.js'
import { readAnySnapshot } from '../../../dist/engine/upgrade/snapshots.js'
import { openStorage } from '../../../dist/engine/open-storage.js'
import { openRealDisk } from '../../../dist/db/real-disk.js'
import { cluster } from '../../e2e/harness.js'
import { LARGE } from '../../fixtures/contents.js'
import { Kernel } from '../../sim/kernel.js'
import { CALL } from '../../sim/world.js'
import { plainTree } from '../../support/damage.js'

const FIXTURES = fileURLToPath(new URL('../../fixtures', import.meta.url))
const archives = fs.readdirSync(FIXTURES).filter((name) => name.endsWith('.tar.gz'))

function unpack(archive, home) {
  fs.mkdirSync(home)
  execFileSync('tar', ['-xzf', join(FIXTURES, archive), '-C', home])
}

/** With no network and no mount. */
async function open(home) {
  const env = realEnvironment({ info() {}, warn() {} })
  const storage = openStorage(openRealDisk(join(home, 'data')), env)
  const device = await openDevice({ storage, env, mountpoint: null, settled: async () => {} })
  return { device, close: () => device.close().then(() => storage.close()) }
}

for (const archive of archives) {
  t.test(`the home in ${archive} opens whole`, async (t) => {
    const { sandbox, a } = await cluster(t, ['a'], { mounted: false })
    unpack(archive, a.home)
    await a.run('export', 'out')
    t.match(await a.run('fsck'), /no damage/)
    t.notOk(fs.existsSync(join(a.home, 'data/format-2')), 'neither command upgrades it')
    const tree = plainTree(sandbox.path('out'))
    t.strictSame(tree, {
      '.bbfsignore': 'local\n',
      both: 'from a',
      [Object.keys(tree).find((name) => name.startsWith('both-'))]: 'from b',
      draft: 'never closed',
      large: LARGE,
      link: '-> notes',
      local: 'stays here',
      notes: 'second',
      team: null,
      'team/plan': 'shared',
    })

    const { device, close } = await open(a.home)
    try {
      const { api } = device
      const kernel = new Kernel(device.fs)
      const path = ['notes']
      t.strictSame((await api.fsck({}, CALL)).damage, [])
      t.ok(
        new SnapshotStore(device.replica, readAnySnapshot).of(device.replica.stores.root).length > 0,
        'its snapshot can be read',
      )
      t.match(kernel.stat('notes'), { mode: 0o100640, mtime: 1_500_000_000_000_000_000n })
      t.equal(String(device.fs.getExtended(kernel.nodeOf('notes'), 'user.colour')), 'green')
      t.equal(String(await kernel.read('draft')), 'never closed')
      const { version } = (await api.history({ path })).at(-1)
      t.equal(atob((await api.read({ path, version, offset: 0 })).data), 'first')
      t.match(api.conflicts(), [{ path: 'both', branches: { length: 2 } }])
      t.strictSame(
        api
          .members({ path: ['team'] })
          .map(({ role }) => role)
          .sort(),
        ['editor', 'owner'],
      )
      t.strictSame(
        api.devices().map(({ name }) => name),
        ['a', 'b'],
      )
      await api.restore({ path: ['deleted'] }, CALL)
      t.equal(String(await kernel.read('deleted')), 'in the trash')
    } finally {
      await close()
    }
  })
}

t.test('a home from a newer release is refused untouched', async (t) => {
  const { a } = await cluster(t, ['a'], { mounted: false })
  unpack(archives[0], a.home)
  fs.writeFileSync(join(a.home, 'data/format-999'), '')
  const listing = () => String(execFileSync('find', [a.home, '-printf', '%p %s %m %T@ %C@\n']))
  const before = listing()
  for (const command of [
    ['mount', a.mountpoint],
    ['fsck', '--repair'],
    ['export', 'out'],
  ])
    t.match(await a.attempt(...command), { code: 1, stderr: /newer bbfs.*Upgrade/ }, command[0])
  t.equal(listing(), before)
})
