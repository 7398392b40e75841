import { once } from 'node:events'
import { existsSync, mkdirSync, readdirSync, readFileSync, realpathSync, writeFileSync } from 'node:fs'
import t from 'tap'
import { unitText } from '../../../dist/app/desktop/service.js'
import { cluster, until } from '../../e2e/harness.js'

const { sandbox } = await cluster(t, [])
const units = sandbox.path('config/systemd/user')
mkdirSync(sandbox.path('bin'))
writeFileSync(sandbox.path('bin/systemctl'), '#!/bin/sh\necho "$@" >> "$0.calls"\n', { mode: 0o755 })
process.env.PATH = `${sandbox.path('bin')}:${process.env.PATH}`
process.env.XDG_CONFIG_HOME = sandbox.path('config')

const execStart = (unit) => /^ExecStart=:(.*)$/m.exec(unit)[1]

t.test('odd paths are quoted as systemd reads them', async (t) => {
  t.equal(
    execStart(unitText(['/bin/node', '/my "files" 100%h $HOME\\', '/two\nlines', ';', '/é'])),
    String.raw`/bin/node "/my \"files\" 100%%h $HOME\\" "/two\x0alines" ";" "/é"`,
  )
})

t.test("the unit's command mounts with the same settings, and unmounts cleanly when stopped", async (t) => {
  const a = sandbox.device('a', { mountpoint: sandbox.path('my files') })
  t.match(await a.attempt('service', 'install'), { code: 1, stderr: /service install DIR/ })
  await a.mount()
  await a.sh('echo kept > file')
  t.match(await a.json('service', 'install'), { started: false }, 'a second daemon is not started')
  await a.unmount()
  const { unit, file } = await a.json('service', 'install', '--peer', '127.0.0.1:9')
  t.equal(realpathSync(`${units}/default.target.wants/${unit}`), file)
  t.match(readFileSync(sandbox.path('bin/systemctl.calls'), 'utf8'), `--user start ${unit}\n`)
  const command = execStart(readFileSync(file, 'utf8'))
  t.match(command, `--home ${a.home} --bootstrap ${sandbox.bootstrap} --no-lan --peer 127.0.0.1:9`)

  const daemon = sandbox.spawn(['sh', '-c', `exec ${command}`])
  await until(async () => (await a.sh('cat file')) === 'kept\n' && a.json('status'))
  daemon.kill('SIGTERM')
  t.strictSame(await once(daemon, 'exit'), [0, null])
  t.strictSame(sandbox.mounts(), [])

  const other = await sandbox.device('b').json('service', 'install', sandbox.path('b'))
  t.strictSame(await a.json('service', 'uninstall'), { unit, removed: true })
  t.notOk(existsSync(file))
  t.strictSame(readdirSync(`${units}/default.target.wants`), [other.unit], 'another home keeps its unit')
})
