import { setFlagsFromString } from 'node:v8'

/** Sets V8 up for a process that runs for months and works in bursts. */
export function tuneEngine(): void {
  // On a large machine the heap would otherwise grow to four times what is in use before it is collected.
  setFlagsFromString('--heap-growing-percent=80')
}
