/**
 * Preloaded into a command, it kills the daemon that the command starts at an exact point of its work, however
 * fast that is. With `fault=assertion` it makes an assertion fail there instead, once the call has done its work.
 * See `mountWithTripwire` in harness.js.
 */
import childProcess from 'node:child_process'
import { syncBuiltinESMExports } from 'node:module'

const { module, path, call, fault } = Object.fromEntries(new URL(import.meta.url).searchParams)
const isDaemon = (script) => /daemon\/main\.js$/.test(script)

if (isDaemon(process.argv[1])) {
  const names = path.split('.')
  const name = names.pop()
  const owner = names.reduce((outer, inner) => outer[inner], await import(module))
  const original = owner[name]
  if (!original) throw new Error(`${module} has no ${path}`)
  const { assert } = await import('../../dist/base/assert.js')
  let calls = 0
  owner[name] = function (...args) {
    const tripped = ++calls === Number(call)
    if (tripped && fault === 'kill') process.kill(process.pid, 'SIGKILL')
    const result = original.apply(this, args)
    assert(!tripped, 'the tripwire is not touched')
    return result
  }
} else {
  const { spawn } = childProcess
  childProcess.spawn = (program, args, options) =>
    spawn(program, isDaemon(args[0]) ? ['--import', import.meta.url, ...args] : args, options)
}
syncBuiltinESMExports()
