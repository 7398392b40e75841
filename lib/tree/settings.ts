import { UserError } from '../base/errors.js'
import { Signal } from '../base/signal.js'
import type { Database, Table } from '../db/database.js'

interface Definition {
  readonly initial: number
  readonly expects: string
  parse(text: string): number | undefined
}

const UNITS = 'kmgt'
const LEAST_RATE = 10_000

function parseNumber(text: string): number | undefined {
  return /^(\d+\.?\d*|\.\d+)$/.test(text) ? Number(text) : undefined
}

/** kB, MB and GB are powers of 1000. KiB, MiB and GiB, and a bare K, M or G, are powers of 1024. */
function parseBytes(text: string): number | undefined {
  const [, amount = '', prefix = '', suffix = ''] = /^([\d.]+) ?([kmgt]?)(ib|b|)$/i.exec(text) ?? []
  const power = prefix ? UNITS.indexOf(prefix.toLowerCase()) + 1 : 0
  const bytes = Math.round(
    (parseNumber(amount) ?? NaN) * (suffix.toLowerCase() === 'b' ? 1000 : 1024) ** power,
  )
  return Number.isSafeInteger(bytes) ? bytes : undefined
}

const rate: Definition = {
  initial: 0,
  expects: 'bytes a second, such as 2MB or 500KiB and at least 10kB, or "off"',
  parse(text) {
    const bytes = /^(off|none|unlimited)$/i.test(text) ? 0 : parseBytes(text.replace(/\/s$/, ''))
    return bytes === 0 || (bytes ?? 0) >= LEAST_RATE ? bytes : undefined
  },
}

const DEFINITIONS = {
  'history-days': { initial: 30, expects: 'a number of days, such as 30 or 0.5', parse: parseNumber },
  'cache-size': { initial: 10e9, expects: 'a size, such as 500MB or 20GiB', parse: parseBytes },
  'upload-limit': rate,
  'download-limit': rate,
} satisfies Record<string, Definition>

export type SettingName = keyof typeof DEFINITIONS

/** This device's own settings, all numbers: days, bytes, or bytes a second with 0 for no limit. */
export class Settings {
  readonly changed = new Signal<[SettingName]>()
  private readonly table: Table<number>

  constructor(private readonly database: Database) {
    this.table = database.table('settings')
  }

  get(name: SettingName): number {
    return this.table.get(name) ?? DEFINITIONS[name].initial
  }

  all(): Record<string, number> {
    return Object.fromEntries(Object.keys(DEFINITIONS).map((name) => [name, this.get(name as SettingName)]))
  }

  set(name: SettingName, text: string): void {
    const definition: Definition = DEFINITIONS[name]
    const value = text.trim() === 'default' ? definition.initial : definition.parse(text.trim())
    if (value === undefined)
      throw new UserError(`"${text}" will not do for ${name}. Give ${definition.expects}.`)
    this.database.transact(() => this.table.put(name, value))
    this.changed.emit(name)
  }
}
