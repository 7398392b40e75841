import type { Log } from '../../base/environment.js'
import { messageOf, UserError } from '../../base/errors.js'
import type { Home } from './home.js'

/** What to tell the user. Anything but a refusal is also logged, with its stack. */
export function explainFailure(error: unknown, home: Home, log: Log): string {
  if (error instanceof UserError) return error.message
  log.warn('A command failed', error)
  return `The daemon failed: ${messageOf(error)}. The details are in ${home.path('log')}`
}
