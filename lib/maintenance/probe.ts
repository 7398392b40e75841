import { execFile } from 'node:child_process'
import { fileURLToPath } from 'node:url'

/**
 * Resolves to why the database in a folder cannot be read, if it cannot. LMDB trusts its file and crashes on a
 * damaged one, so another process tries it. Nothing may be writing to it.
 */
export function probeDatabase(directory: string): Promise<string | undefined> {
  const script = fileURLToPath(new URL('probe-main.js', import.meta.url))
  return new Promise((resolve) => {
    execFile(process.execPath, [script, directory], (error, stdout) =>
      resolve(error ? stdout || `reading it ended with ${error.signal ?? error.code}` : undefined),
    )
  })
}
