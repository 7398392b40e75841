export interface Call {
  /** Aborted when the caller goes away. */
  readonly signal: AbortSignal
  /** One line on what the call is waiting for. */
  progress(text: string): void
}
