import { Errno } from '../errno.js'
import type { Operation, Operations } from '../request.js'
import { attributeOperations } from './attributes.js'
import type { Context } from './context.js'
import { extendedOperations } from './extended.js'
import { fileOperations } from './files.js'
import { folderOperations } from './folders.js'
import { nameOperations } from './names.js'
import { referenceOperations } from './references.js'
import { volumeOperations } from './volume.js'

/** After one ENOSYS the kernel stops asking and does without: so it is with FLUSH, LSEEK and COPY_FILE_RANGE. */
export function allOperations(context: Context): Operation {
  const operations: Operations = {
    ...volumeOperations(context),
    ...nameOperations(context),
    ...referenceOperations(context),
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
