/** A refusal that the user can act on. The message names the cause and the remedy. */
export class UserError extends Error {}

/** A failed file operation. `code` is the errno's name, as on Node's own errors. */
export class FileError extends Error {
  constructor(
    readonly code: `E${string}`,
    message: string = code,
  ) {
    super(message)
  }
}

/** Something a peer sent that no honest device would. */
export class ProtocolError extends Error {}

export function messageOf(error: unknown): string {
  return error instanceof Error ? error.message : String(error)
}
