/** Parsers for arguments and option values. Their errors count as wrong usage, and exit with 2. */
import { InvalidArgumentError, type Command } from 'commander'

const UNIT_SECONDS: Record<string, number> = { s: 1, m: 60, h: 3600, d: 86_400, w: 604_800 }
const LONGEST_SECONDS = 365 * 86_400
const DURATION =
  /^(\d+(?:\.\d+)?|\.\d+) ?(s(?:ec(?:ond)?s?)?|m(?:in(?:ute)?s?)?|h(?:ours?)?|d(?:ays?)?|w(?:eeks?)?)?$/

/** Returns seconds, which are also the unit of a bare number. */
export function parseDuration(text: string): number {
  const [, amount, unit = 's'] = DURATION.exec(text.trim().toLowerCase()) ?? []
  const seconds = Number(amount) * (UNIT_SECONDS[unit.charAt(0)] ?? NaN)
  if (seconds <= LONGEST_SECONDS) return seconds
  throw new InvalidArgumentError('Give seconds, or a time such as 90s, 15m, 2h or 7d, of a year at most.')
}

export function parseLifetime(text: string): number {
  const seconds = parseDuration(text)
  if (seconds > 0) return seconds
  throw new InvalidArgumentError('A code must last for some time; try 15m.')
}

export function wholeNumber(least: number, most: number): (text: string) => number {
  return (text) => {
    if (/^\d+$/.test(text) && Number(text) >= least && Number(text) <= most) return Number(text)
    throw new InvalidArgumentError(`Give a whole number from ${least} to ${most}.`)
  }
}

export const parsePort = wholeNumber(0, 65535)

export function parseDeviceName(text: string): string {
  const name = text.trim()
  if (/^[^\p{Cc}\p{Surrogate}]{1,64}$/u.test(name)) return name
  throw new InvalidArgumentError('Give 1 to 64 characters, none of them a control character.')
}

/** Parses the words of a command that takes either nothing or `VERB NAME`, such as `devices remove laptop`. */
export function nameAfterVerb(words: string[], verb: string, command: Command): string | undefined {
  if (words.length > 0 && (words[0] !== verb || words.length !== 2))
    command.error(`error: give nothing, or "${verb} NAME"`)
  return words[1]
}

const ISO = /^(\d{4}-\d\d-\d\d)(?:[T ](\d\d:\d\d(?::\d\d(?:[.,]\d+)?)?) ?(Z|UTC|[+-]\d\d(?::?\d\d)?)?)?$/i
const NUMERIC_DATE = /(?<![\d./-])(\d{1,2})([./-])(\d{1,2})(?:\2(\d{2,4}))?(?![\d./:-]| ?[a-z]+ ago)/i
const WEEK_MS = 7 * 86_400_000
const EXAMPLES = 'Write it like 2026-03-14, "2026-03-14 09:30", 2026-03-14T09:30:00Z, "2h ago" or yesterday.'

/** A moment as people write it, in milliseconds. Without a zone it is local; a date alone is the start of that day. */
export async function parseTime(input: string, now = new Date()): Promise<number> {
  const text = input.trim().replace(/\s+/g, ' ')
  const time = exactTime(text) ?? (await spokenTime(text, now))
  if (Number.isNaN(time))
    throw new InvalidArgumentError(`"${text}" is not a time that bbfs understands. ${EXAMPLES}`)
  return time
}

function exactTime(text: string): number | undefined {
  if (/^@\d+(\.\d+)?$/.test(text)) return Number(text.slice(1)) * 1000
  const [, date, time = '00:00', zone = ''] = ISO.exec(text) ?? []
  if (!date) return undefined
  // Date would take 30 February for a day in March.
  if (!new Date(Date.parse(date) || 0).toISOString().startsWith(date)) return NaN
  const offset = zone
    .replace(/^(z|utc)$/i, 'Z')
    .replace(/^([+-]\d\d):?(\d\d)?$/, (_, hours: string, minutes?: string) => `${hours}:${minutes ?? '00'}`)
  return Date.parse(`${date}T${time.replace(',', '.')}${offset}`)
}

async function spokenTime(text: string, now: Date): Promise<number> {
  const [written, first = '', , second = ''] = NUMERIC_DATE.exec(text) ?? []
  const [a, b] = [Number(first), Number(second)]
  if (written && a !== b && a <= 12 && b <= 12) {
    throw new InvalidArgumentError(
      `"${written}" is ambiguous: it may be day ${a} of month ${b}, or day ${b} of month ${a}. Write the year first, as YYYY-MM-DD.`,
    )
  }
  const { en } = await import('chrono-node')
  const [result] = (written && a > 12 ? en.GB : en.casual).parse(text, now)
  if (result?.text.length !== text.length || result.end) return NaN
  const { start } = result
  const date = start.date()
  const isDay = !start.isCertain('hour') && !/ago|yesterday|now|last (week|month|year)/i.test(text)
  if (isDay) date.setHours(0, 0, 0, 0)
  const onlyWeekday = start.isCertain('weekday') && !start.isCertain('day')
  return date.getTime() - (onlyWeekday && date > now ? WEEK_MS : 0)
}
