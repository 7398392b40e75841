import { opendirSync } from 'node:fs'
import { setFlagsFromString } from 'node:v8'
import { disposable, dispose } from '../model/disposal.js'
import { giveWay } from '../storage/priority.js'

/** Before any other, Node starts one thread for V8's timers and four that compile and collect garbage. */
const ENGINE_THREADS = 5
const KEPT_BYTES = 24 * 1024 * 1024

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
  // After freeing a block this large, glibc keeps twice as much. Content would otherwise pass through fresh pages.
  dispose(disposable(Buffer.allocUnsafeSlow(KEPT_BYTES / 2)))
  for (const thread of firstThreads(ENGINE_THREADS)) giveWay(thread)
}

/** The threads after the main one, in the order of their start. */
function firstThreads(count: number): number[] {
  try {
    const tasks = opendirSync('/proc/self/task')
    const threads = Array.from({ length: 1 + count }, () => tasks.readSync()?.name)
    tasks.closeSync()
    return threads.slice(1).flatMap((name) => (name === undefined ? [] : Number(name)))
  } catch {
    // Some sandboxes hide them, and only speed is lost.
    return []
  }
}
