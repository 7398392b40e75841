import { bodyKey } from '../model/branches.js'
import { kindOf, ROOT, type Name } from '../model/ids.js'
import { DEFAULT_RULES, IGNORE_FILE, IgnoreRules } from '../model/ignore-rules.js'
import { Recent } from '../replica/recent.js'
import type { Replica } from '../replica/replica.js'
import type { Row } from '../replica/rows.js'

const MAX_RULES_BYTES = 1024 * 1024
const CACHED_FILES = 256

/** Applies the `.bbfsignore` files above a name. The nearest one that speaks of it decides, then the defaults. */
export class Ignores {
  private readonly parsed = new Recent<string, IgnoreRules>(CACHED_FILES)

  constructor(private readonly replica: Replica) {}

  /** Whether something made at this name stays on this device. It does while the rules have yet to arrive. */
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
    return DEFAULT_RULES.ignores([name], isFolder) ?? false
  }

  private rulesIn(folder: Row): IgnoreRules | 'absent' | undefined {
    const row = this.replica.entries.find(folder, IGNORE_FILE)?.row
    if (!row?.shown || kindOf(row.id) !== 'file') return undefined
    const key = bodyKey(row.shown.body)
    const known = this.parsed.get(key)
    if (known) return known
    const absent = (): Promise<void> => Promise.reject(new Error('not here yet'))
    const bytes = this.replica.contents.read(row.shown.body.content, 0, MAX_RULES_BYTES, absent)
    if (bytes instanceof Promise) {
      bytes.catch(() => undefined)
      return 'absent'
    }
    const rules = IgnoreRules.parse(bytes)
    this.parsed.set(key, rules)
    return rules
  }
}
