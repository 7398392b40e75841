/** The extension's processes, as Nautilus runs them. scripts/try-nautilus tries the rest in a real Nautilus. */
import { spawn } from 'node:child_process'
import { existsSync, readdirSync, writeFileSync } from 'node:fs'
import { createInterface } from 'node:readline'
import t from 'tap'
import { finish } from '../../../scripts/sandbox.js'
import { cluster, settle, until } from '../../e2e/harness.js'

const ODD = '-$(touch hacked) "it\'s"\n.txt'
const { sandbox, a } = await cluster(t, ['a'])
const b = sandbox.device('b', { mountpoint: sandbox.path('a b\\é') })
await b.mount()
await b.linkTo(a)
await a.sh('echo hello > "./$1"; echo first > plan', ODD)
await settle(a, b)
process.env.XDG_DATA_HOME = sandbox.path('data')
process.env.PYTHONPATH = sandbox.path('data/nautilus-python/extensions')
await a.run('desktop', 'install')

const python = (...args) => finish(sandbox.spawn(['python3', ...args]))
const act = (action, device, name) =>
  python('-m', 'bbfs_desktop.actions', action, device.mountpoint, device.path(name))

async function evaluate(expression) {
  const imports = ['actions', 'mounts', 'state'].map((name) => `from bbfs_desktop.${name} import *`)
  const { stdout, stderr } = await python('-c', `${imports.join(';')};print(json.dumps(${expression}))`)
  if (stderr) throw new Error(stderr)
  return JSON.parse(stdout)
}

function watch(t) {
  const child = spawn('python3', ['-m', 'bbfs_desktop.watch'], { stdio: ['pipe', 'pipe', 'inherit'] })
  t.teardown(() => child.stdin.end())
  const states = new Map()
  createInterface({ input: child.stdout }).on('line', (line) => states.set(...JSON.parse(line)))
  return (device, name) => {
    child.stdin.write(`${JSON.stringify([device.mountpoint, device.path(name), true])}\n`)
    return () => states.get(device.path(name))
  }
}

t.test('a path belongs to its own mount, and to no folder that merely begins alike', async (t) => {
  const paths = JSON.stringify([a.path('plan'), b.path('plan'), b.mountpoint, `${a.mountpoint}-other`])
  const found = await evaluate(`[mount_of(path, mountpoints()) for path in ${paths}]`)
  t.strictSame(found, [a.mountpoint, b.mountpoint, b.mountpoint, null])
})

t.test('each state has its emblem and its menu', async (t) => {
  const cases = [
    ['"in-sync", "pinned", "false"', ['in-sync'], ['history', 'evict']],
    ['"partial", "on-demand", "false"', ['partial', 'on-demand'], ['history', 'pin']],
    ['"out-of-sync", "pinned", "false"', ['out-of-sync'], ['history', 'evict']],
    ['"in-sync", "pinned", "true"', ['conflict'], ['conflicts', 'history', 'evict']],
  ]
  for (const [state, emblems, actions] of cases) {
    const icons = await evaluate(`emblems_of(State(${state}))`)
    t.strictSame(
      icons,
      emblems.map((name) => `emblem-bbfs-${name}`),
    )
    for (const icon of icons)
      t.ok(existsSync(sandbox.path(`data/icons/hicolor/scalable/emblems/${icon}.svg`)))
    t.strictSame(await evaluate(`actions_for([Selected(State(${state}), False, False)])`), actions)
  }
  t.strictSame(await evaluate('actions_for([Selected(None, True, False)])'), [
    'history',
    'pin',
    'evict',
    'share',
  ])
  t.strictSame(await evaluate('actions_for([Selected(None, True, False)] * 2)'), ['pin', 'evict'])
})

t.test("the menu acts on the mount's own home, whatever the name, and the state follows", async (t) => {
  const state = watch(t)(b, ODD)
  await until(() => state()?.[1] === 'pinned')
  t.match(await act('evict', b, ODD), { code: 0 })
  await until(() => state()[1] === 'on-demand')
  t.match(await a.json('status', a.path(ODD)), { presence: 'pinned' })
  t.match(await act('pin', b, ODD), { code: 0 })
  await until(() => state()[1] === 'pinned')
  t.notOk(existsSync(sandbox.path('hacked')))
  t.match(await act('pin', b, 'missing'), { code: 1, stderr: /There is no "missing"/ })

  process.env.BROWSER = 'true'
  t.match(await act('history', b, 'plan'), { code: 0, stdout: /#.*history.*plan/ })
})

t.test('a stuck mount holds up no other, and a dead one loses its emblems', async (t) => {
  const follow = watch(t)
  process.kill(b.pid, 'SIGSTOP')
  const [stuck, sound] = [follow(b, 'plan'), follow(a, 'plan')]
  await until(sound)
  t.equal(stuck(), undefined)
  await b.kill()
  await until(() => stuck() === null)
  t.match(await act('pin', b, 'plan'), { code: 1, stderr: /no bbfs running/ })
})

t.test("uninstalling leaves other people's extensions", async (t) => {
  writeFileSync(`${process.env.PYTHONPATH}/other.py`, '')
  t.strictSame(await a.json('desktop', 'uninstall'), { removed: true })
  t.strictSame(readdirSync(process.env.PYTHONPATH), ['other.py'])
  t.strictSame(readdirSync(sandbox.path('data/icons/hicolor/scalable/emblems')), [])
})
