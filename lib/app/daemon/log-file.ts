import { copyFileSync, fstatSync, ftruncateSync, openSync, writeSync } from 'node:fs'
import { inspect } from 'node:util'
import type { Log } from '../../base/environment.js'
import { printable, printableLines } from '../../base/printable.js'
import type { Home } from './home.js'

export const MAX_LOG_BYTES = 1024 * 1024
const MAX_ENTRY_CHARACTERS = 8192

export function openLogDescriptor(home: Home): number {
  return openSync(home.path('log'), 'a', 0o600)
}

/** A log of two files of bounded size. It never throws: a full disk must not stop the daemon from reading. */
export function openLog(home: Home, echo?: (entry: string) => void): Log {
  const descriptor = openLogDescriptor(home)

  function write(text: string): void {
    const entry = `${new Date().toISOString()} ${text.slice(0, MAX_ENTRY_CHARACTERS)}\n`
    echo?.(entry)
    try {
      if (fstatSync(descriptor).size + Buffer.byteLength(entry) > MAX_LOG_BYTES) {
        // The log is copied and not renamed, because the daemon's standard error is this same open file.
        copyFileSync(home.path('log'), home.path('oldLog'))
        ftruncateSync(descriptor)
      }
      writeSync(descriptor, entry)
    } catch {
      // There is nowhere left to report it.
    }
  }

  return {
    info: (message) => write(`info ${printable(message)}`),
    warn: (message, error) =>
      write(`warn ${printable(message)}${error === undefined ? '' : `: ${printableLines(inspect(error))}`}`),
  }
}
