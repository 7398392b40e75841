import { flatten, shellQuote, type Flag, type Grammar, type Value } from './grammar.js'

function actionOf(value: Value): string {
  return typeof value === 'string'
    ? { path: 'path:_files', text: 'value: ' }[value]
    : `value:(${value.join(' ')})`
}

function specOf({ name, description, value }: Flag): string {
  const explanation = `[${description.replace(/[\\[\]]/g, '\\$&')}]`
  return value ? `${name}=${explanation}:${actionOf(value)}` : name + explanation
}

function functionOf({ words, flags, operands, commands }: Grammar): string {
  const name = `_${words.join('_')}`
  const rest =
    commands.length > 0 ? [': :->command', '*:: :->inner'] : operands.map((it) => `:${actionOf(it)}`)
  const call = ['_arguments', ...[...flags.map(specOf), ...rest].map(shellQuote)].join(' \\\n    ')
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

${flatten(grammar).map(functionOf).join('\n\n')}

if [[ $funcstack[1] == _bbfs ]]; then _bbfs "$@"; else compdef _bbfs bbfs; fi`
}
