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

  note(text: string): void {
    this.clearProgress()
    process.stderr.write(`${printableLines(text)}\n`)
  }

  /** One line that each call overwrites. Only a terminal gets it. */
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
