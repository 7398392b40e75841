import type { Command } from 'commander'

/** For a command that takes nothing or `VERB NAME`: the name, or undefined if there is no verb. */
export function objectOf(words: string[], verb: string, command: Command): string | undefined {
  if (words.length > 0 && (words[0] !== verb || words.length !== 2))
    command.error(`error: give nothing, or "${verb} NAME"`)
  return words[1]
}
