/** The helper process. It replays each batch that the daemon sends, and reports when it is done. */
import { Worker } from 'node:worker_threads'
import type { Batch, HelperOptions } from './events.js'
import { attempt, replay } from './system-calls.js'

const options = JSON.parse(process.argv[2] ?? '') as HelperOptions

// The watchdog has a thread of its own, since this one may be waiting for the mount when the daemon dies.
new Worker(new URL('watchdog-main.js', import.meta.url), { workerData: options }).unref()

process.on('message', (batch: Batch) => {
  attempt(() => replay(options.mount.path, batch))
  process.send?.('done', () => undefined)
})
