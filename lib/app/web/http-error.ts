import { UserError } from '../../base/errors.js'

/** A request that is turned away with an HTTP status of its own. */
export class HttpError extends UserError {
  constructor(
    readonly status: number,
    message: string,
  ) {
    super(message)
  }
}
