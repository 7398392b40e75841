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
