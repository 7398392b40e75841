/** The entry point of a daemon in the background. It reports on its start to the command that spawned it. */
import { explainFailure, type Reply } from './control.js'
import { runDaemon, type DaemonOptions } from './daemon.js'
import { Home } from './home.js'
import { openLog } from './log-file.js'

/** Sends a line to the command that spawned the daemon. If that command has gone, the daemon carries on. */
function report(reply: Reply): Promise<unknown> {
  return new Promise((resolve) => (process.connected ? process.send?.(reply, resolve) : resolve(null)))
}

const options = JSON.parse(process.argv[2] ?? '') as DaemonOptions
const home = new Home(options.home)
const log = openLog(home)
process.title = options.folder ? `bbfs daemon ${options.folder.mountpoint}` : 'bbfs server'
try {
  await runDaemon(options, log, {
    progress: (progress) => void report({ progress }),
    started: () => void report({ result: process.pid }),
  })
  process.exit(0)
} catch (error) {
  await report({ error: explainFailure(error, home, log) })
  process.exit(1)
}
