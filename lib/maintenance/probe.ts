import { execFile } from 'node:child_process'
import { fileURLToPath } from 'node:url'

export interface DatabaseFault {
  readonly finding: string
  /** Whether reading the database would end this process too. */
  readonly crashes: boolean
}

/**
 * Resolves to what is wrong with the database in a folder, if anything is. LMDB trusts its file and can crash on a
 * damaged one, so another process tries it. Nothing may be writing to it.
 */
export function probeDatabase(directory: string): Promise<DatabaseFault | undefined> {
  const script = fileURLToPath(new URL('probe-main.js', import.meta.url))
  return new Promise((resolve) => {
    execFile(process.execPath, [script, directory], (error, stdout) => {
      const finding = stdout || `reading it ended with ${error?.signal ?? error?.code}`
      resolve(error ? { finding, crashes: !stdout } : undefined)
    })
  })
}
