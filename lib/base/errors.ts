export const SHORTAGES = ['EMFILE', 'ENFILE', 'ENOMEM']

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

export function codeOf(error: unknown): string | undefined {
  return (error as { code?: string } | undefined)?.code
}

/**
 * Whether a call failed because the process or the machine is short of descriptors or memory. That says nothing
 * about the disk or the bytes on it, and the same call may succeed a moment later.
 */
export function isShortage(error: unknown): boolean {
  return SHORTAGES.includes(codeOf(error) ?? '')
}
