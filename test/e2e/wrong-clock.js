/** Preloaded into a command, it puts the wall clock of the daemon that the command starts `days` ahead. */
import childProcess from 'node:child_process'
import { syncBuiltinESMExports } from 'node:module'

const days = Number(new URL(import.meta.url).searchParams.get('days'))
const isDaemon = (script) => /daemon\/main\.js$/.test(script)

if (isDaemon(process.argv[1])) {
  const { now } = Date
  Date.now = () => now() + days * 86_400_000
} else {
  const { spawn } = childProcess
  childProcess.spawn = (program, args, options) =>
    spawn(program, isDaemon(args[0]) ? ['--import', import.meta.url, ...args] : args, options)
  syncBuiltinESMExports()
}
