import { printable, printableLines } from '../../../base/printable.js'

const CLEAR_LINE = '\r\x1b[K'

/** Results go to standard output; progress, hints and errors to standard error. */
export class Output {
  json = false
  /** Whether a command has printed its JSON value. */
  answered = false
  private showingProgress = false

  /** Prints the value with `--json`, and the lines without. */
  result(value: unknown, lines: readonly string[]): void {
    this.clearProgress()
    this.answered = true
    const text = this.json ? [JSON.stringify(value)] : lines
    process.stdout.write(text.map((line) => `${printable(line)}\n`).join(''))
  }

  /** Prints a list, or the line `ifEmpty` if it has no items. */
  list(items: readonly unknown[], lines: readonly string[], ifEmpty: string): void {
    this.result(items, items.length > 0 ? lines : [ifEmpty])
  }

  /** Prints a new code or invitation. Only the code goes to standard output, so that `$(bbfs link)` is the code. */
  code(made: { code: string }, instructions: string): void {
    this.result(made, [made.code])
    if (!this.json) this.note(`\n${instructions}`)
  }

  note(text: string): void {
    this.clearProgress()
    process.stderr.write(`${printableLines(text)}\n`)
  }

  /** Shows one line, which the next call overwrites. It does nothing unless standard error is a terminal. */
  readonly progress = (text: string): void => {
    if (!process.stderr.isTTY || process.env.TERM === 'dumb') return
    this.showingProgress = true
    process.stderr.write(CLEAR_LINE + printable(text).slice(0, (process.stderr.columns || 80) - 1))
  }

  private clearProgress(): void {
    if (this.showingProgress) process.stderr.write(CLEAR_LINE)
    this.showingProgress = false
  }
}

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
