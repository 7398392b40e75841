/** bbfs found its own state to be impossible. The cause is a bug or damage, never a user's or a peer's input. */
export class InvariantError extends Error {}

/** Throws unless `condition` holds. `invariant` says what should be true, as in "a store has a root folder". */
export function assert(condition: unknown, invariant: string): asserts condition {
  if (!condition) throw new InvariantError(`An internal check failed: expected that ${invariant}`)
}

/** Returns a value that `invariant` says must exist. */
export function must<Value>(value: Value | undefined | null, invariant: string): Value {
  assert(value !== undefined && value !== null, invariant)
  return value
}
