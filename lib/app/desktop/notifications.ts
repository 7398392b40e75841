import { execFile } from 'node:child_process'
import { existsSync } from 'node:fs'
import { promisify } from 'node:util'
import type { Log } from '../../base/environment.js'
import { messageOf } from '../../base/errors.js'
import type { Timers } from '../../base/jobs.js'
import { printable } from '../../base/printable.js'
import { keyOf, refOf } from '../../log/keys.js'
import { describe } from '../../tree/entries.js'
import type { Uses } from '../../tree/replica.js'
import { inConflict, type Row } from '../../tree/rows.js'

type Parts = Uses<'objects' | 'feed' | 'entries'>

const GATHER_MS = 2000
/** The least time between two notifications. A long sync brings its conflicts a few at a time. */
const QUIET_MS = 30_000
const MOST_NAMES = 4

/** Announces each new conflict on the desktop. Returns a function that stops it. */
export function notifyOfConflicts(replica: Parts, log: Log): () => void {
  let explained = false
  const notifier = new ConflictNotifier(replica, (notice) => {
    showNotice(notice).catch((error: unknown) => {
      if (!explained) log.info(`Cannot show a desktop notification: ${messageOf(error).trim()}`)
      explained = true
    })
  })
  return () => notifier.stop()
}

/** Gathers the files that come into conflict, and announces those that are still in conflict a moment later. */
export class ConflictNotifier {
  private readonly fresh = new Set<string>()
  private readonly timers: Timers
  private readonly stopListening: () => void

  constructor(
    private readonly replica: Parts,
    private readonly show: (notice: Notice) => void,
  ) {
    this.timers = replica.jobs.timers()
    this.stopListening = replica.feed.on((before, after) => {
      // A file that is being moved has no slot for a moment, and so does not count as in conflict. Giving `before`
      // the new slot keeps an old conflict from looking new when the move ends.
      if (!after || !inConflict(after) || inConflict(before && { ...before, slot: after.slot })) return
      this.fresh.add(keyOf(after))
      this.announceIn(GATHER_MS)
    })
  }

  stop(): void {
    this.stopListening()
    this.timers.cancelAll()
  }

  private announceIn(ms: number): void {
    this.timers.once('announce', ms, () => {
      const rows = [...this.fresh].flatMap((key) => this.replica.objects.get(refOf(key)) ?? [])
      // If two of the files have been aliased meanwhile, both keys lead to one row, which must count once.
      const conflicted = new Map(rows.filter(inConflict).map((row) => [keyOf(row), row]))
      this.fresh.clear()
      if (conflicted.size === 0) return
      this.show(this.noticeOf([...conflicted.values()]))
      this.announceIn(QUIET_MS)
    })
  }

  private noticeOf(rows: Row[]): Notice {
    const paths = rows.slice(0, MOST_NAMES).map((row) => describe(this.replica, row))
    return {
      summary: rows.length === 1 ? 'A file is in conflict' : `${rows.length} files are in conflict`,
      lines: [
        ...paths.sort(),
        ...(rows.length > MOST_NAMES ? [`and ${rows.length - MOST_NAMES} more`] : []),
        'Every version is kept. Choose one in the file manager, or with bbfs ui.',
      ],
    }
  }
}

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
