import type { NodeId } from '../../../files/file-system.js'
import { isPhantom } from '../echo/phantoms.js'
import { Opcode } from '../protocol.js'
import type { Operations } from '../request.js'
import type { Context } from './context.js'

export function referenceOperations({ fs }: Context): Operations {
  function forget(node: NodeId, references: number): void {
    if (!isPhantom(node)) fs.forget(node, references)
  }

  return {
    [Opcode.forget]: (request) => {
      forget(request.node, request.u64(0))
      return undefined
    },
    [Opcode.batchForget]: (request) => {
      const end = 8 + request.u32(0) * 16
      for (let at = 8; at < end; at += 16) forget(request.u64(at), request.u64(at + 8))
      return undefined
    },
  }
}
