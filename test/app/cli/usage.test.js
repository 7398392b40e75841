import { existsSync } from 'node:fs'
import t from 'tap'
import { parseDuration } from '../../../dist/app/cli/common/values.js'
import { cluster } from '../../e2e/harness.js'

const { sandbox, a } = await cluster(t, ['a'], { mounted: false })

t.test('wrong usage exits with 2 and points to the help', async (t) => {
  const mistakes = [
    ['mout'],
    ['mount'],
    ['mount', 'a', '--name', 'two\nlines'],
    ['status', '--frobnicate'],
    ['pause', 'now'],
    ['wait', '--timeout', 'soon'],
    ['link', '--expires', '0'],
    ['resolve', 'file'],
    ['resolve', 'file', '--keep', '1', '--discard', '2'],
    ['bootstrap', '--port', '65536'],
  ]
  for (const args of mistakes) {
    const { code, stdout, stderr } = await a.attempt(...args)
    t.strictSame([code, stdout], [2, ''], args.join(' '))
    t.match(stderr, /--help/)
  }
})

t.test('every command has help with an example', async (t) => {
  const commands = [...(await a.run('--help')).split('Commands:')[1].matchAll(/^ {2}(?!help|bbfs)([\w-]+)/gm)]
  t.ok(commands.length >= 16)
  for (const [, command] of commands) {
    t.match(await a.run(command, '--help'), new RegExp(`Examples?:[^]*bbfs ${command}`), command)
  }
  t.match(await a.run('--version'), /^\d+\.\d+\.\d+\n$/)
})

t.test('with no daemon, a command says how to start one, and creates nothing', async (t) => {
  for (const args of [['status'], ['unmount'], ['link'], ['cat', 'file', '--version', '1']]) {
    t.match(await a.attempt(...args), { code: 1, stderr: /^bbfs: .*not running.*bbfs mount.*\n$/ }, args[0])
  }
  t.notOk(existsSync(a.home))
})

t.test('global options go before or after the command, and --json holds for failures too', async (t) => {
  for (const args of [
    ['--json', '--home', 'elsewhere', 'status'],
    ['status', '--home', 'elsewhere', '--no-lan', '--json'],
  ]) {
    const { code, stdout } = await a.attempt(...args)
    t.equal(code, 1)
    t.match(JSON.parse(stdout).error, sandbox.path('elsewhere'))
  }
})

t.test('bad network settings are refused before anything starts', async (t) => {
  t.match(await a.attempt('mount', 'a', '--bootstrap', 'nonsense'), { code: 1, stderr: /HOST:PORT/ })
  const [, port] = sandbox.bootstrap.split(':')
  t.match(await a.attempt('bootstrap', '--port', port), { code: 1, stderr: /EADDRINUSE.*--port 0/ })
  t.match(await a.attempt('bootstrap', '--host', '0.0.0.0'), { code: 1, stderr: /cannot dial/ })
  t.notOk(existsSync(a.home))
})

t.test('durations are read as people write them', async (t) => {
  const seconds = { 0: 0, 1.5: 1.5, '90s': 90, '15m': 900, '2 Hours': 7200, '1d': 86_400, '1week': 604_800 }
  for (const [text, expected] of Object.entries(seconds)) t.equal(parseDuration(text), expected, text)
  for (const text of ['', '-1', '5ms', '1month', '1e3', '999d']) t.throws(() => parseDuration(text), text)
})
