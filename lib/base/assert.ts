import { Signal } from './signal.js'

/**
 * bbfs found its own state to be impossible. The cause is a bug or damage, never a user's or a peer's input. Like
 * any other error, it rolls back the transaction that it is thrown in.
 */
export class InvariantError extends Error {}

/**
 * Tells of every failed assertion in this process just before it is thrown, so that no `catch` can hide one. The
 * daemon reports it in `status`, and the simulator fails its run.
 */
export const assertionFailed = new Signal<[InvariantError]>()

/** Throws unless `condition` holds. `invariant` says what should be true, as in "a store has a root folder". */
export function assert(condition: unknown, invariant: string): asserts condition {
  if (condition) return
  const error = new InvariantError(`An internal check failed: expected that ${invariant}`)
  assertionFailed.emit(error)
  throw error
}

/** Returns a value that `invariant` says must exist. */
export function must<Value>(value: Value | undefined | null, invariant: string): Value {
  assert(value !== undefined && value !== null, invariant)
  return value
}
