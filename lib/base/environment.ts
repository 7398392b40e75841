export type Random = (bytes: number) => Buffer

export type Cancel = () => void

/** The only source of time and scheduling, so that the simulator can run production code. */
export interface Clock {
  /** Wall time in milliseconds. It can be wrong and can jump, so it never decides the order of changes. */
  now(): number
  /** Milliseconds on a clock that never jumps. */
  elapsed(): number
  after(ms: number, run: () => void): Cancel
  /** Resolves once waiting I/O has had a turn. Long work awaits it between bounded steps. */
  pause(): Promise<void>
}

export function sleep(clock: Clock, ms: number): Promise<void> {
  return new Promise((resolve) => clock.after(ms, resolve))
}

export interface Log {
  info(message: string): void
  warn(message: string, error?: unknown): void
}

export type Deflate = (bytes: Buffer, options: { level: number; chunkSize: number }) => Promise<Buffer>

export interface Environment {
  readonly clock: Clock
  readonly random: Random
  readonly log: Log
  /** zlib's raw deflate on another thread. Without it, compressing is done in place. */
  readonly deflate?: Deflate
}
