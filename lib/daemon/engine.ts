import { setFlagsFromString } from 'node:v8'

/** Sets V8 up for a process that runs for months and works in bursts. */
export function tuneEngine(): void {
  // On a large machine the heap would otherwise grow to four times what is in use before it is collected.
  setFlagsFromString('--heap-growing-percent=80')
  // Compiling with inlining takes a quarter of the time of the first ten thousand files, and gains little after.
  setFlagsFromString('--no-turbo-inlining')
  // Compiling is then cheap enough to begin sooner, which shortens the first burst after a start.
  setFlagsFromString('--interrupt-budget=16000')
}
