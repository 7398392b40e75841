import { flatten, shellQuote, type Grammar, type Value } from './grammar.js'

/** In the script a value is a list of words, of which `/` stands for any path. */
function wordsOf(value: Value): string {
  return shellQuote(typeof value === 'string' ? { path: '/', text: '' }[value] : value.join(' '))
}

function describe({ words, flags, operands, commands }: Grammar): string {
  const values = flags.flatMap(({ name, value }) => (value ? `[${name}]=${wordsOf(value)}` : []))
  return `    ${shellQuote(words.join(' '))})
      commands=${wordsOf(commands.flatMap((inner) => inner.words.slice(-1)))}
      flags=${wordsOf(flags.map(({ name }) => name))}
      values=(${values.join(' ')})
      operands=(${operands.map(wordsOf).join(' ')}) ;;`
}

export function bashCompletion(grammar: Grammar): string {
  return `_bbfs_describe() {
  case $1 in
${flatten(grammar).map(describe).join('\n')}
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
