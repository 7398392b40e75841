/** Work that yields a promise only when it has to wait. */
export type Steps<Result> = Generator<Promise<unknown>, Result, void>

/** Synchronous if the work never waits. A rejection is thrown into the work. */
export function run<Result>(steps: Steps<Result>): Result | Promise<Result> {
  const first = steps.next()
  return first.done ? first.value : finish(steps, first.value)
}

async function finish<Result>(steps: Steps<Result>, waiting: Promise<unknown>): Promise<Result> {
  for (;;) {
    const step = await waiting.then(
      () => steps.next(),
      (error: unknown) => steps.throw(error),
    )
    if (step.done) return step.value
    waiting = step.value
  }
}
