/** A recursive function as a generator: `yield` takes the place of each call to itself. */
export type Descent<Result> = Generator<Descent<Result>, Result, Result>

/** Runs it without using the stack. Moves and peers can make a tree of any depth. */
export function descend<Result>(top: Descent<Result>): Result {
  const open = [top]
  let result = undefined as Result
  for (let call = open.at(-1); call; call = open.at(-1)) {
    const step = call.next(result)
    if (step.done) {
      result = step.value
      open.pop()
    } else open.push(step.value)
  }
  return result
}
