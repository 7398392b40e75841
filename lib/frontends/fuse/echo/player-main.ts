/** The player process: plays each script that the daemon sends, and says when it has. */
import { Worker } from 'node:worker_threads'
import { attempt, play } from './play.js'
import type { Script, Stage } from './script.js'

const stage = JSON.parse(process.argv[2] ?? '') as Stage

// On a thread of its own, since this one may be waiting for the mount when the daemon dies.
new Worker(new URL('watchdog-main.js', import.meta.url), { workerData: stage }).unref()

process.on('message', (script: Script) => {
  attempt(() => {
    play(stage.mount.path, script)
  })
  process.send?.('played', () => undefined)
})
