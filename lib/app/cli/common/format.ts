import { printable } from '../../../base/printable.js'

export function formatBytes(bytes: number): string {
  const power = Math.min(4, Math.floor(Math.log2(Math.max(1, bytes)) / 10))
  return power === 0 ? `${bytes} B` : `${(bytes / 1024 ** power).toFixed(1)} ${' KMGT'.charAt(power)}iB`
}

/** Writes an ISO 8601 time in the local time zone. */
export function formatTime(iso: string, precision: 'minutes' | 'seconds' = 'minutes'): string {
  const time = new Date(iso)
  const local = new Date(time.getTime() - time.getTimezoneOffset() * 60_000)
  return Number.isNaN(local.getTime())
    ? iso
    : local.toISOString().replace(/T(\d\d:\d\d)(:\d\d).*/, precision === 'seconds' ? ' $1$2' : ' $1')
}

export function table(rows: readonly (readonly string[])[]): string[] {
  const cells = rows.map((row) => row.map(printable))
  const widths: number[] = []
  for (const row of cells) row.forEach((cell, at) => (widths[at] = Math.max(widths[at] ?? 0, cell.length)))
  return cells.map((row) =>
    row
      .map((cell, at) => cell.padEnd(widths[at] ?? 0))
      .join('  ')
      .trimEnd(),
  )
}

/** The first lines of a list that may be long, and how many more there are. */
export function someOf(lines: readonly string[], limit = 20): string[] {
  return lines.length > limit ? [...lines.slice(0, limit), `and ${lines.length - limit} more`] : [...lines]
}
