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
