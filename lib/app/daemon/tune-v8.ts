import { readdirSync } from 'node:fs'
import { setFlagsFromString } from 'node:v8'
import { disposable, dispose } from '../../base/disposal.js'
import { giveWay } from '../../db/priority.js'

const KEPT_BYTES = 24 * 1024 * 1024

/**
 * Sets V8 up for a process that runs for months and works in bursts. Only budgets may be changed here: the compiler
 * may be at work on another thread, and aborts if a rule such as `--max-inlined-bytecode-size` changes under it.
 */
export function tuneV8(): void {
  // On a large machine the heap would otherwise grow to four times what is in use before it is collected.
  setFlagsFromString('--heap-growing-percent=80')
  // With the usual amount of inlining, compiling costs more in the first ten thousand files than it gains.
  setFlagsFromString('--max-inlined-bytecode-size-cumulative=160')
  // Compiling is then cheap enough to begin sooner, which shortens the first burst after a start.
  setFlagsFromString('--interrupt-budget=16000')
  // Once glibc has freed a block this large, it keeps up to twice as much freed memory for reuse. Without that, the
  // buffers that content passes through would keep being mapped afresh.
  dispose(disposable(Buffer.allocUnsafeSlow(KEPT_BYTES / 2)))
  for (const thread of otherThreads()) giveWay(thread)
}

/** All threads but the main one. So far these are V8's compiler and garbage collector, and the disk writers. */
function otherThreads(): number[] {
  try {
    return readdirSync('/proc/self/task')
      .map(Number)
      .filter((thread) => thread !== process.pid)
  } catch {
    // Some sandboxes hide them, and only speed is lost.
    return []
  }
}
