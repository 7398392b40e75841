import { execFile } from 'node:child_process'
import { fileURLToPath } from 'node:url'
import { SHORTAGES, UserError } from '../../base/errors.js'

export interface DatabaseFault {
  readonly finding: string
  /** Whether reading the database would end this process too. */
  readonly crashes: boolean
}

/**
 * Resolves to what is wrong with the database in a folder, if anything is. LMDB trusts its file and can crash on a
 * damaged one, so another process tries it. Nothing may be writing to it. Rejects if that process was short of
 * descriptors or memory, since a sound database must not be rebuilt for that.
 */
export function probeDatabase(directory: string): Promise<DatabaseFault | undefined> {
  const script = fileURLToPath(new URL('probe-main.js', import.meta.url))
  return new Promise((resolve, reject) => {
    execFile(process.execPath, [script, directory], (error, stdout) => {
      // The error's message holds the reason why the process did not start, or else its standard error.
      const shortage = SHORTAGES.find((code) => error?.message.includes(code))
      if (shortage) {
        const cause = `file descriptors or memory are short (${shortage})`
        return reject(new UserError(`Cannot check the database in ${directory}: ${cause}. Try again.`))
      }
      const finding = stdout || `reading it ended with ${error?.signal ?? error?.code}`
      resolve(error ? { finding, crashes: !stdout } : undefined)
    })
  })
}
