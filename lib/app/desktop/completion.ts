/** Writes the scripts that complete commands in bash and zsh. */
import type { Command } from 'commander'

/** What may stand in a place: one of some words, a path, or anything. */
type Value = readonly string[] | 'path' | 'text'

interface Flag {
  readonly name: string
  readonly description: string
  readonly value?: Value
}

/** What a shell must know of a command to complete it. */
interface Grammar {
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
function flatten(grammar: Grammar): Grammar[] {
  return [grammar, ...grammar.commands.flatMap(flatten)]
}

function shellQuote(text: string): string {
  return `'${text.replaceAll("'", "'\\''")}'`
}

function valueNamed(placeholder: string): Value {
  return /\b(PATH|DIR|DEST|FILE)\b/.test(placeholder) ? 'path' : 'text'
}

/** In the script a value is a list of words, of which `/` stands for any path. */
function bashWords(value: Value): string {
  return shellQuote(typeof value === 'string' ? { path: '/', text: '' }[value] : value.join(' '))
}

function bashCase({ words, flags, operands, commands }: Grammar): string {
  const values = flags.flatMap(({ name, value }) => (value ? `[${name}]=${bashWords(value)}` : []))
  return `    ${shellQuote(words.join(' '))})
      commands=${bashWords(commands.flatMap((inner) => inner.words.slice(-1)))}
      flags=${bashWords(flags.map(({ name }) => name))}
      values=(${values.join(' ')})
      operands=(${operands.map(bashWords).join(' ')}) ;;`
}

export function bashCompletion(grammar: Grammar): string {
  return `_bbfs_describe() {
  case $1 in
${flatten(grammar).map(bashCase).join('\n')}
  esac
}

_bbfs() {
  local command=bbfs commands flags word flag= joined= position=0 offers
  local -a operands
  local -A values
  _bbfs_describe "$command"
  # Bash splits --role=viewer and HOST:PORT into three words each.
  for word in "\${COMP_WORDS[@]:1:COMP_CWORD-1}"; do
    if [[ $word == [=:] ]]; then
      joined=yes
      continue
    elif [[ $flag || $joined ]]; then
      flag=
    elif [[ $word == -* ]]; then
      [[ \${values[$word]+set} ]] && flag=$word
    elif [[ $position == 0 && " $commands " == *" $word "* ]]; then
      command+=" $word"
      _bbfs_describe "$command"
    else
      position=$((position + 1))
    fi
    joined=
  done

  if [[ $flag ]]; then
    offers=\${values[$flag]}
  elif [[ $2 == -* ]]; then
    offers=$flags
  else
    offers=\${operands[position]-}
    [[ $position == 0 && $commands ]] && offers=$commands
  fi
  COMPREPLY=()
  if [[ $offers == / ]]; then
    compopt -o default
  else
    for word in $offers; do [[ $word == "$2"* ]] && COMPREPLY+=("$word"); done
  fi
  return 0
}

complete -F _bbfs bbfs`
}

function zshAction(value: Value): string {
  return typeof value === 'string'
    ? { path: 'path:_files', text: 'value: ' }[value]
    : `value:(${value.join(' ')})`
}

function zshSpec({ name, description, value }: Flag): string {
  const explanation = `[${description.replace(/[\\[\]]/g, '\\$&')}]`
  return value ? `${name}=${explanation}:${zshAction(value)}` : name + explanation
}

function zshFunction({ words, flags, operands, commands }: Grammar): string {
  const name = `_${words.join('_')}`
  const rest =
    commands.length > 0 ? [': :->command', '*:: :->inner'] : operands.map((it) => `:${zshAction(it)}`)
  const call = ['_arguments', ...[...flags.map(zshSpec), ...rest].map(shellQuote)].join(' \\\n    ')
  if (commands.length === 0) return `${name}() {\n  ${call}\n}`
  const described = commands.map((inner) => shellQuote(`${inner.words.at(-1)}:${inner.description}`))
  return `${name}() {
  local context state state_descr line
  local -A opt_args
  local -a inner=(
    ${described.join('\n    ')}
  )
  ${call} && return
  case $state in
    command) _describe command inner ;;
    inner) (( $+functions[${name}_$words[1]] )) && ${name}_$words[1] ;;
  esac
}`
}

/** The script works both when sourced and as the file `_bbfs` on the fpath. */
export function zshCompletion(grammar: Grammar): string {
  return `#compdef bbfs

${flatten(grammar).map(zshFunction).join('\n\n')}

if [[ $funcstack[1] == _bbfs ]]; then _bbfs "$@"; else compdef _bbfs bbfs; fi`
}
