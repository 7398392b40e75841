import type { Command } from 'commander'

/** What may stand in a place: one of some words, a path, or anything. */
export type Value = readonly string[] | 'path' | 'text'

export interface Flag {
  readonly name: string
  readonly description: string
  readonly value?: Value
}

/** What a shell must know of a command to complete it. */
export interface Grammar {
  /** The words that lead to it, the program's name first. */
  readonly words: readonly string[]
  readonly description: string
  /** The command's own flags, and those of the commands above it. */
  readonly flags: readonly Flag[]
  readonly operands: readonly Value[]
  readonly commands: readonly Grammar[]
}

export function grammarOf(command: Command, above: readonly string[] = []): Grammar {
  const help = command.createHelp()
  const words = [...above, command.name()]
  const options = [...help.visibleOptions(command), ...help.visibleGlobalOptions(command)]
  return {
    words,
    description: command.description(),
    flags: options.map(({ long, short, flags, description, required, argChoices }) => ({
      name: long ?? short ?? flags,
      description,
      value: required ? (argChoices ?? valueNamed(flags)) : undefined,
    })),
    operands: command.registeredArguments.map((operand) => operand.argChoices ?? valueNamed(operand.name())),
    commands: help.visibleCommands(command).map((inner) => grammarOf(inner, words)),
  }
}

/** A command and all beneath it. */
export function flatten(grammar: Grammar): Grammar[] {
  return [grammar, ...grammar.commands.flatMap(flatten)]
}

export function shellQuote(text: string): string {
  return `'${text.replaceAll("'", "'\\''")}'`
}

function valueNamed(placeholder: string): Value {
  return /\b(PATH|DIR|DEST|FILE)\b/.test(placeholder) ? 'path' : 'text'
}
