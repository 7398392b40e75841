/**
 * Runs the test files in $TEST_FILES one after another in this process. Loading bbfs and optimizing its code
 * takes V8 about two seconds, which files of simulated devices can share.
 */
import { once } from 'node:events'
import { pathToFileURL } from 'node:url'
import t from 'tap'
import { restartSeededBytes } from '../test/support/seeded.js'

// The files are not arguments, since tap puts those in the name of every `t.testdir`.
for (const file of process.env.TEST_FILES.split('\n')) {
  // Each file gets the time and the data that it would get alone.
  t.setTimeout(t.options.timeout)
  restartSeededBytes()
  const started = performance.now()
  t.comment(file)
  await import(pathToFileURL(file))
  while (!t.idle) await once(t, 'idle')
  t.comment(`${file} took ${((performance.now() - started) / 1000).toFixed(1)} s`)
}
