import { setFlagsFromString } from 'node:v8'

/**
 * Sets V8 up for a process that runs for months and works in bursts. Only budgets may be changed here: the compiler
 * may be at work on another thread, and aborts if a rule such as `--max-inlined-bytecode-size` changes under it.
 */
export function tuneEngine(): void {
  // On a large machine the heap would otherwise grow to four times what is in use before it is collected.
  setFlagsFromString('--heap-growing-percent=80')
  // With the usual amount of inlining, compiling costs more in the first ten thousand files than it gains.
  setFlagsFromString('--max-inlined-bytecode-size-cumulative=160')
  // Compiling is then cheap enough to begin sooner, which shortens the first burst after a start.
  setFlagsFromString('--interrupt-budget=16000')
}
