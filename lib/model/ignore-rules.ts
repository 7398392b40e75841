/** Which names stay on the device that made them. */
import ignore, { type Ignore } from 'ignore'
import { nameToText, type Name } from './ids.js'

export const IGNORE_FILE = '.bbfsignore' as Name

/** Swap, lock and scratch files of vim, Emacs, Kate, GNOME and office suites, and file managers' trash. */
const DEFAULTS = [
  '.*.sw[a-px]',
  '.sw[a-px]',
  '.#*',
  '\\#*#',
  '.*.kate-swp',
  '.goutputstream-*',
  '.~lock.*#',
  '~$*',
  '.Trash',
  '.Trash-*',
]

/** The library remembers every path that it has tested, so it is made anew after this many. */
const TESTS_PER_MATCHER = 4096

/** One file of rules in gitignore syntax. */
export class IgnoreRules {
  private matcher: Ignore | undefined
  private tests = 0

  constructor(private readonly lines: readonly string[]) {}

  static parse(bytes: Buffer): IgnoreRules {
    return new IgnoreRules(decodeText(bytes).split(/\r\n|\r|\n/))
  }

  /** Undefined if no rule matches the path, which is relative to the folder of the rules. */
  ignores(path: readonly Name[], folder: boolean): boolean | undefined {
    if (this.tests++ % TESTS_PER_MATCHER === 0) this.matcher = undefined
    this.matcher ??= ignore({ ignorecase: false, allowRelativePaths: true }).add(this.lines.filter(compiles))
    const { ignored, unignored } = this.matcher.test(path.map(readable).join('/') + (folder ? '/' : ''))
    return ignored ? true : unignored ? false : undefined
  }
}

export const DEFAULT_RULES = new IgnoreRules(DEFAULTS)
const DEFAULT_INITIALS = new Set(DEFAULTS.map((pattern) => pattern.replace('\\', '').charAt(0)))

/** Every default begins with a plain character, so most names need no matching. */
export function isIgnoredByDefault(name: Name, folder: boolean): boolean {
  return DEFAULT_INITIALS.has(name.charAt(0)) && DEFAULT_RULES.ignores([name], folder) === true
}

/** As in git, a pattern that makes no sense matches nothing. */
function compiles(line: string): boolean {
  try {
    ignore().add(line).test('probe')
    return true
  } catch {
    return false
  }
}

/** Bytes 0x80 to 0x9f, where Windows-1252 differs from Latin-1. */
const WINDOWS_1252 = '€\x81‚ƒ„…†‡ˆ‰Š‹Œ\x8dŽ\x8f\x90‘’“”•–—˜™š›œ\x9džŸ'

function fromWindows1252(bytes: string): string {
  return bytes.replace(/[\x80-\x9f]/g, (byte) => WINDOWS_1252.charAt(byte.charCodeAt(0) - 0x80))
}

/** Accented letters match however they are composed, and in Latin-1 as in UTF-8. */
function readable(name: Name): string {
  const text = nameToText(name)
  return (text.includes('\ufffd') ? fromWindows1252(name) : text).normalize()
}

/** UTF-8 or UTF-16, with or without a byte-order mark. Bytes that are neither are read as Latin-1. */
function decodeText(bytes: Buffer): string {
  const zero = bytes.indexOf(0)
  const bom = bytes.length >= 2 ? bytes.readUInt16BE(0) : 0
  const bigEndian = bom === 0xfeff || (bom !== 0xfffe && zero >= 0 && zero % 2 === 0)
  if (!bigEndian && bom !== 0xfffe && zero < 0) {
    const lines = bytes
      .toString('latin1')
      .replace(/^\xef\xbb\xbf/, '')
      .split('\n')
    return lines.map((line) => readable(line as Name)).join('\n')
  }
  const units = Buffer.from(bytes.subarray(0, bytes.length & ~1))
  return (bigEndian ? units.swap16() : units)
    .toString('utf16le')
    .replace(/^\ufeff/, '')
    .normalize()
}
