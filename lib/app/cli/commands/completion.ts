import { Argument, type Command } from 'commander'
import { bashCompletion } from '../../desktop/completion/bash.js'
import { grammarOf } from '../../desktop/completion/grammar.js'
import { zshCompletion } from '../../desktop/completion/zsh.js'
import type { Context } from '../common/context.js'

const SHELLS = { bash: bashCompletion, zsh: zshCompletion }

const HELP = `
    Examples:
      echo 'source <(bbfs completion bash)' >> ~/.bashrc
      echo 'source <(bbfs completion zsh)' >> ~/.zshrc      # after compinit`

export function addCompletion(context: Context): void {
  context
    .command('completion', 'print a script that completes bbfs commands in a shell', HELP)
    .addArgument(new Argument('<SHELL>').choices(Object.keys(SHELLS)))
    .action((shell: keyof typeof SHELLS, _flags: unknown, command: Command) => {
      const script = SHELLS[shell](grammarOf(command.parent ?? command))
      context.output.result({ script }, script.split('\n'))
    })
}
