import { once } from 'node:events'
import { text } from 'node:stream/consumers'
import { Sandbox } from '../sandbox.js'

export async function inSandbox(work) {
  const sandbox = new Sandbox()
  try {
    return await work(sandbox)
  } finally {
    sandbox.close()
  }
}

/** The output of a process that must succeed. It has no time limit. */
export async function outputOf(child) {
  const [stdout, stderr, [code, signal]] = await Promise.all([
    text(child.stdout),
    text(child.stderr),
    once(child, 'close'),
  ])
  if (code !== 0) throw new Error(`${child.spawnargs.join(' ')} ended with ${code ?? signal}\n${stderr}`)
  return stdout
}

export const execute = (sandbox, ...command) => outputOf(sandbox.spawn(command))

/** Starts a program that stays in the foreground. Its output goes to a file, so that it never blocks on a pipe. */
export function serve(sandbox, log, command, env) {
  const child = sandbox.spawn(['sh', '-c', 'exec "$@" >"$0" 2>&1', log, ...command], env)
  const server = { pid: child.pid, running: true }
  server.ended = once(child, 'exit').then(() => (server.running = false))
  return server
}
