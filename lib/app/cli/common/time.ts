import { InvalidArgumentError } from 'commander'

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
