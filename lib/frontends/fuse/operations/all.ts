import { Errno } from '../kernel/protocol.js'
import type { Operation, Operations } from '../kernel/request.js'
import { attributeOperations } from './attributes.js'
import type { Context } from './context.js'
import { extendedOperations } from './extended.js'
import { fileOperations } from './files.js'
import { folderOperations } from './folders.js'
import { nameOperations } from './names.js'
import { volumeOperations } from './volume.js'

/** An opcode that is not listed, such as FLUSH, LSEEK or COPY_FILE_RANGE, gets ENOSYS once and is never sent again. */
export function allOperations(context: Context): Operation {
  const operations: Operations = {
    ...volumeOperations(context),
    ...nameOperations(context),
    ...attributeOperations(context),
    ...fileOperations(context),
    ...folderOperations(context),
    ...extendedOperations(context),
  }
  return (request) => {
    const operation = operations[request.opcode]
    return operation === undefined ? Errno.ENOSYS : operation(request)
  }
}
