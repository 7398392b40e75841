/** A call of the control API that is under way. */
export interface Call {
  /** Aborted when the caller goes away. */
  readonly signal: AbortSignal
  /** Tells the caller, in one line, what the call is waiting for. */
  progress(text: string): void
}
