import { existsSync, readdirSync, readFileSync } from 'node:fs'
import { join } from 'node:path'
import t from 'tap'
import { finish } from '../../scripts/sandbox.js'
import { CHECKOUT, startRegistry } from './registry.js'
import { cluster, settle } from './harness.js'

const { sandbox, a, b } = await cluster(t, ['a', 'b'], { mounted: false })
const prefix = sandbox.path('the prefix')
const installed = join(prefix, 'lib/node_modules/bbfs')
const env = {
  BBFS_HOME: a.home,
  XDG_CACHE_HOME: sandbox.path('cache'),
  XDG_DATA_HOME: sandbox.path('data'),
  npm_config_cache: sandbox.path('npm'),
  npm_config_registry: await startRegistry(t),
  npm_config_noproxy: '127.0.0.1',
  npm_config_update_notifier: 'false',
}

async function run(...command) {
  const { code, stdout, stderr } = await finish(sandbox.spawn(command, env))
  if (code !== 0) throw new Error(`This ended with ${code}: ${command.join(' ')}\n${stderr}`)
  return stdout
}
const bbfs = (...args) => run(join(prefix, 'bin/bbfs'), ...args)
const [packed] = JSON.parse(await run('npm', 'pack', '--json', CHECKOUT))

t.test('the package holds the program and its licence, and nothing else', async (t) => {
  const paths = packed.files.map(({ path }) => path)
  t.strictSame(paths.filter((path) => !/^(bin|lib)\//.test(path)).sort(), [
    'LICENSE',
    'README.md',
    'native-notes/inode-channel.patch',
    'package.json',
    'tsconfig.json',
  ])
  t.notMatch(paths.join('\n'), /\.pyc|\.d\.ts/)
})

t.test('it has none of the scripts that break a global install from git', async (t) => {
  const { scripts } = JSON.parse(readFileSync(join(CHECKOUT, 'package.json'), 'utf8'))
  const harmful = ['build', 'prepare', 'prepack', 'preinstall', 'install', 'postinstall']
  t.strictSame(
    harmful.filter((name) => name in scripts),
    [],
  )
})

t.test(
  'installed with scripts blocked, in a prefix that is then read-only, it mounts and syncs',
  async (t) => {
    const flags = ['--global', '--prefix', prefix, '--ignore-scripts', '--no-audit', '--no-fund']
    await Promise.all([run('npm', 'install', ...flags, sandbox.path(packed.filename)), b.mount()])
    // Modes do not hold root back.
    if (process.getuid() === 0) await run('mount', '--bind', '-o', 'ro', prefix, prefix)
    else await run('chmod', 'a-w', installed)

    await bbfs('mount', a.mountpoint, '--name', 'a')
    t.notOk(existsSync(join(installed, 'dist')))
    await bbfs('link', (await b.json('link')).code)
    await a.sh('echo from a > one')
    await b.sh('echo from b > two')
    await settle(a, b)
    for (const device of [a, b]) t.equal(await device.sh('cat one two'), 'from a\nfrom b\n')

    await bbfs('desktop', 'install')
    const command = readFileSync(sandbox.path('data/nautilus-python/extensions/bbfs_desktop/command.json'))
    t.equal(
      JSON.parse(command)[1],
      join(installed, 'bin/bbfs.js'),
      'what lasts does not point into the cache',
    )
    await bbfs('unmount')
    t.notOk(sandbox.mounts().includes(a.mountpoint))
    t.equal(readdirSync(sandbox.path('cache/bbfs')).length, 1, 'it was built once')
    if (process.getuid() !== 0) await run('chmod', 'u+w', installed)
  },
)
