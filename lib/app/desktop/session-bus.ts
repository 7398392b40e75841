import { execFile } from 'node:child_process'
import { existsSync } from 'node:fs'
import { promisify } from 'node:util'
import { printable } from '../../base/printable.js'

export interface Notice {
  readonly summary: string
  /** These are shown as plain text, even if they look like markup. */
  readonly lines: readonly string[]
}

const SERVICE = 'org.freedesktop.Notifications'
const CALL_LIMIT_MS = 10_000
const ENTITIES: Record<string, string> = { '&': '&amp;', '<': '&lt;', '>': '&gt;' }

/** Shows a desktop notification. Does nothing where there is no session bus. */
export async function showNotice({ summary, lines }: Notice): Promise<void> {
  const bus = busAddress()
  if (bus === undefined) return
  const text = lines.map(printable).join('\n')
  const readsMarkup = (await call(bus, 'GetCapabilities', [])).includes("'body-markup'")
  const body = readsMarkup ? text.replace(/[&<>]/g, (character) => ENTITIES[character] ?? '') : text
  // gdbus parses each argument as GVariant text, in which a JSON string is a string.
  const strings = ['dialog-warning', summary, body].map((value) => JSON.stringify(value))
  await call(bus, 'Notify', ['"bbfs"', 'uint32 0', ...strings, '@as []', '@a{sv} {}', 'int32 -1'])
}

/** Finds the session bus. If gdbus were left to look for it and found none, it might start a new one. */
function busAddress(): string | undefined {
  const { DBUS_SESSION_BUS_ADDRESS: address, XDG_RUNTIME_DIR: runtime } = process.env
  if (address) return address.startsWith('unix:') ? address : undefined
  return runtime && existsSync(`${runtime}/bus`) ? `unix:path=${encodeURI(runtime)}/bus` : undefined
}

async function call(bus: string, method: string, args: string[]): Promise<string> {
  const target = ['--dest', SERVICE, '--object-path', '/org/freedesktop/Notifications']
  const { stdout } = await promisify(execFile)(
    'gdbus',
    ['call', '--session', ...target, '--method', `${SERVICE}.${method}`, ...args],
    { env: { ...process.env, DBUS_SESSION_BUS_ADDRESS: bus, LC_ALL: 'C.UTF-8' }, timeout: CALL_LIMIT_MS },
  )
  return stdout
}
