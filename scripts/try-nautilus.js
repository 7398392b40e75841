// See scripts/try-nautilus. Nautilus shows device a's mount, and device b makes the remote changes.
import assert from 'node:assert/strict'
import { once } from 'node:events'
import { existsSync, mkdirSync, readFileSync, writeFileSync } from 'node:fs'
import { resolve } from 'node:path'
import { setTimeout as sleep } from 'node:timers/promises'
import { settle, until } from '../test/e2e/harness.js'
import { finish, Sandbox } from './sandbox.js'

/** The colours of the emblems in lib/app/desktop/emblems. */
const COLOURS = {
  inSync: '26A269',
  partial: '1C71D8',
  outOfSync: 'C64600',
  conflict: 'C01C28',
  onDemand: '5E5C64',
}
const screenshots = resolve(process.argv[2])
const sandbox = new Sandbox()

async function run(...command) {
  const { code, stdout, stderr } = await finish(sandbox.spawn(command))
  assert.equal(code, 0, `${command.join(' ')}: ${stderr}`)
  return stdout
}

async function firstLine(...command) {
  return String(await once(sandbox.spawn(command).stdout, 'data')).trim()
}

/** Nautilus gives no sign that it has taken a key, so they are typed at a person's pace. */
async function press(...keys) {
  for (const key of keys) await run('xdotool', 'key', key).then(() => sleep(700))
}

async function emblems() {
  const area = ['-crop', '660x450+210+50']
  const histogram = await run(
    'import',
    '-window',
    'root',
    ...area,
    '-depth',
    '8',
    '-format',
    '%c',
    'histogram:info:',
  )
  const pixels = (colour) => Number(new RegExp(`(\\d+): .*#${colour}`).exec(histogram)?.[1] ?? 0)
  return Object.keys(COLOURS).filter((name) => pixels(COLOURS[name]) > 60)
}

async function step(name, action) {
  try {
    await action()
    console.log(`ok ${name}`)
  } finally {
    await run('import', '-window', 'root', `${screenshots}/${name.replaceAll(' ', '-')}.png`)
  }
}

async function startDesktop() {
  for (const name of Object.keys(process.env)) if (/^(XDG|WAYLAND)_/.test(name)) delete process.env[name]
  for (const folder of [screenshots, sandbox.path('run'), sandbox.path('user')])
    mkdirSync(folder, { recursive: true })
  writeFileSync(sandbox.path('browser'), '#!/bin/sh\necho "$1" > "$0.opened"\n', { mode: 0o755 })
  Object.assign(process.env, {
    HOME: sandbox.path('user'),
    XDG_RUNTIME_DIR: sandbox.path('run'),
    BROWSER: sandbox.path('browser'),
    GSK_RENDERER: 'cairo',
    GTK_A11Y: 'none',
    GVFS_DISABLE_FUSE: '1',
    DISPLAY: `:${await firstLine('Xvfb', '-displayfd', '1', '-nolock', '-screen', '0', '1000x800x24')}`,
  })
  process.env.DBUS_SESSION_BUS_ADDRESS = await firstLine('dbus-daemon', '--session', '--print-address')
  sandbox.spawn(['dunst'])
}

await startDesktop()
await sandbox.startDht()
const [a, b, c] = [...'abc'].map((name) => sandbox.device(name))
await Promise.all([a.mount(), b.mount(), c.mount()])
await b.linkTo(a)
await c.linkTo(a)
await a.sh('mkdir Inbox Photos; echo first | tee "<b>R&D.txt" notes.txt > report.txt')
await settle(a, b, c)
await a.run('desktop', 'install')
sandbox.spawn(['nautilus', a.mountpoint]).stderr.pipe(process.stderr)

const shows = (emblem) => until(async () => (await emblems()).includes(emblem), { seconds: 30 })
const goTo = async (location) => {
  await press('ctrl+l')
  await run('xdotool', 'type', location)
  await press('Return')
}
/** Counts from the end of the context menu, where Properties is 1. */
const choose = (position) => press('Menu', ...Array(position).fill('Up'), 'Return')

await step('files are in sync', async () => {
  await shows('inSync')
  await run('xdotool', 'mousemove', '600', '450', 'click', '1')
})

await step('the menu evicts', async () => {
  await run('xdotool', 'mousemove', '790', '110', 'click', '1')
  await press('Menu')
  await run('import', '-window', 'root', `${screenshots}/menu.png`)
  await press('Escape')
  await choose(2)
  await shows('onDemand')
})

await step('the menu opens history', async () => {
  await choose(3)
  await until(() => readFileSync(sandbox.path('browser.opened'), 'utf8').includes('history'))
})

await step('emblems follow the other devices', async () => {
  await c.run('pause')
  await a.sh('echo more > Photos/one')
  await shows('partial')
  await b.run('pause')
  await a.sh('echo by a > "<b>R&D.txt"')
  await shows('outOfSync')
})

await step('a conflict gets an emblem and a notification', async () => {
  await b.sh('echo by b > "<b>R&D.txt"')
  await b.run('resume')
  await shows('conflict')
  await until(async () => (await run('dunstctl', 'count', 'displayed')).trim() === '1')
})

await step('a remote file appears and can be deleted', async () => {
  await run('dunstctl', 'close-all')
  await goTo(a.path('Inbox'))
  await until(async () => (await emblems()).length === 0)
  await b.sh('echo hello > Inbox/letter.txt')
  await shows('partial')
  await press('ctrl+a', 'Delete')
  await until(() => !existsSync(b.path('Inbox/letter.txt')))
})

await step('it is restored from the trash', async () => {
  await until(async () => (await run('gio', 'trash', '--list')).includes('letter.txt'))
  await press('ctrl+z')
  await until(async () => (await b.sh('cat Inbox/letter.txt')) === 'hello\n')
})

await step('a stuck mount does not freeze the window', async () => {
  await shows('partial')
  process.kill(a.pid, 'SIGSTOP')
  await sleep(3000)
  await goTo(b.mountpoint)
  await shows('conflict')
})

await step('a refusal is shown', async () => {
  await b.run('pause')
  await b.sh('echo only here > Inbox/draft.txt')
  await goTo(b.path('Inbox'))
  await press('ctrl+a')
  await choose(2)
  await until(() => run('xdotool', 'search', '--onlyvisible', '--name', '^bbfs$'))
})
process.exit(0)
