import { LRUCache } from 'lru-cache'
import type { Timers } from '../base/jobs.js'
import { Signal } from '../base/signal.js'
import { keyOf } from '../log/keys.js'
import { bodyKey } from '../model/branches.js'
import { kindOf, ROOT, type Name } from '../model/ids.js'
import { IGNORE_FILE, IgnoreRules, isIgnoredByDefault } from '../model/ignore-rules.js'
import type { Body } from '../model/object.js'
import { isTrashed, winningPlace } from '../model/places.js'
import { deletedIn } from '../tree/history.js'
import type { Uses } from '../tree/replica.js'
import { isHeld, type Row } from '../tree/rows.js'

const MAX_RULES_BYTES = 1024 * 1024
const CACHED_FILES = 256
/**
 * Rules still apply for this long after their file has gone. It may be in the middle of a save, or be the first file
 * to go from a folder that is being deleted, and what it covered must not be replicated meanwhile.
 */
const LINGER_MS = 30_000

/** The rules that an object gives, if any, and the folder that they are for. */
function rulesOf(row: Row | undefined): { folder: string; body: Body; stamp: string } | undefined {
  if (row?.slot?.name !== IGNORE_FILE || kindOf(row.id) !== 'file' || !row.shown?.body.content.size)
    return undefined
  const [folder, { body }] = [keyOf({ store: row.store, id: row.slot.parent }), row.shown]
  return { folder, body, stamp: `${folder} ${bodyKey(body)} ${isHeld(row, body)}` }
}

/** Applies the `.bbfsignore` files above a name. The nearest file with a matching rule decides, or else the defaults. */
export class Ignores {
  readonly changed = new Signal()
  private readonly parsed = new LRUCache<string, IgnoreRules>({ max: CACHED_FILES })
  /** By folder: rules that have gone and still hold for a while. */
  private readonly lingering = new Map<string, { readonly body: Body; readonly movedAside: boolean }>()
  private readonly timers: Timers

  constructor(private readonly replica: Uses<'objects' | 'feed' | 'history' | 'entries'>) {
    this.timers = replica.jobs.timers()
    replica.feed.on((before, after) => {
      const [was, is] = [rulesOf(before), rulesOf(after)]
      if (was?.stamp === is?.stamp) return
      if (was && was.folder !== is?.folder) {
        this.lingering.set(was.folder, {
          body: was.body,
          movedAside: !!after?.slot && after.slot.name !== IGNORE_FILE,
        })
        this.timers.restart(was.folder, LINGER_MS, () => this.forget(was.folder))
      }
      if (is) this.forget(is.folder)
    })
  }

  /** Whether something made at this name stays on this device. To be safe, it does while a rules file is not here yet. */
  covers(folder: Row, name: Name, isFolder: boolean): boolean {
    if (folder.local) return true
    if (name === IGNORE_FILE) return false
    const path = [name]
    for (const above of this.replica.objects.lineage(folder)) {
      const rules = this.rulesIn(above)
      if (rules === 'absent') return true
      const verdict = rules?.ignores(path, isFolder)
      if (verdict !== undefined) return verdict
      if (above.id === ROOT || !above.slot) break
      path.unshift(above.slot.name)
    }
    return isIgnoredByDefault(name, isFolder)
  }

  /** Stops applying rules that were deleted or emptied. Those that were renamed may be in a save, and still linger. */
  endLingering(): void {
    for (const [folder, { movedAside }] of this.lingering) if (!movedAside) this.forget(folder)
  }

  private forget(folder: string): void {
    this.timers.cancel(folder)
    this.lingering.delete(folder)
    this.changed.emit()
  }

  /** When another device deletes a folder, its rules go too. They still apply, or ignored files here would be replicated. */
  private deletedWith(folder: Row): Body | undefined {
    const place = winningPlace(folder.state)
    if (!place || !isTrashed(place.value)) return undefined
    return deletedIn(this.replica, folder, IGNORE_FILE)[0]?.state.body?.heads.at(-1)?.value
  }

  private rulesIn(folder: Row): IgnoreRules | 'absent' | undefined {
    const present = rulesOf(this.replica.entries.find(folder, IGNORE_FILE)?.row)
    const body = (present ?? this.lingering.get(keyOf(folder)))?.body ?? this.deletedWith(folder)
    if (!body) return undefined
    let rules = this.parsed.get(bodyKey(body))
    if (rules) return rules
    const absent = (): Promise<void> => Promise.reject(new Error('not here yet'))
    const bytes = this.replica.contents.read(body.content, 0, MAX_RULES_BYTES, absent)
    if (bytes instanceof Promise) {
      bytes.catch(() => undefined)
      return 'absent'
    }
    rules = IgnoreRules.parse(bytes)
    this.parsed.set(bodyKey(body), rules)
    return rules
  }
}
