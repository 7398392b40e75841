import { assertionFailed } from '../../base/assert.js'
import type { Log } from '../../base/environment.js'

/**
 * Logs each kind of failed assertion the first time that it fails, whoever catches it. Returns a function that
 * gives the problem for `status`. The problem lasts until the daemon ends, because its memory may be what is wrong.
 */
export function watchAssertions(log: Log, logPath: string): () => string[] {
  const messages = new Set<string>()
  assertionFailed.on((error) => {
    if (!messages.has(error.message)) log.warn('bbfs has a bug, or its records are damaged', error)
    messages.add(error.message)
  })
  return () =>
    [...messages].map(
      (message) =>
        `${message}. Some work was left undone. Restart bbfs, and run \`bbfs fsck --repair\`. ` +
        `Please report it as a bug, with the details in ${logPath}`,
    )
}
