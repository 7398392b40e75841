import { spawn } from 'node:child_process'
import { closeSync } from 'node:fs'
import { fileURLToPath } from 'node:url'
import { UserError } from '../../base/errors.js'
import type { Reply } from './control.js'
import { Home } from './home.js'
import { openLogDescriptor } from './log-file.js'
import type { DaemonOptions } from './daemon.js'

/** Starts a daemon that outlives this process, and resolves to its id once the mount answers. */
export function startInBackground(options: DaemonOptions, progress: (text: string) => void): Promise<number> {
  const home = new Home(options.home)
  const log = openLogDescriptor(home)
  const entry = fileURLToPath(new URL('main.js', import.meta.url))
  const child = spawn(process.execPath, [entry, JSON.stringify(options)], {
    cwd: '/',
    detached: true,
    // Node would spend up to a tenth of the start on these certificates, and the daemon uses no TLS.
    env: { ...process.env, NODE_EXTRA_CA_CERTS: undefined },
    stdio: ['ignore', log, log, 'ipc'],
  })
  closeSync(log)
  // The daemon has no terminal, so Ctrl-C does not reach it.
  const interrupt = (): void => void child.kill('SIGTERM')
  process.once('SIGINT', interrupt)

  // No time limit: adopting a folder takes as long as it takes.
  return new Promise<number>((resolve, reject) => {
    let refusal: string | undefined
    child.on('message', (reply: Reply) => {
      if ('progress' in reply) progress(reply.progress)
      else if ('error' in reply) refusal = reply.error
      else resolve(reply.result as number)
    })
    child.on('error', reject)
    child.on('close', (code, signal) => {
      const ending = `The daemon ended (${signal ?? `exit ${code}`}) before the folder was mounted.`
      reject(
        new UserError(
          refusal ??
            `${ending} See ${home.path('log')}, and try again, or check the home with \`bbfs fsck\`.`,
        ),
      )
    })
  }).finally(() => {
    process.off('SIGINT', interrupt)
    if (child.connected) child.disconnect()
    child.unref()
  })
}
