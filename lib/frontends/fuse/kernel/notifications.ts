import type { Location, NodeId } from '../../../files/file-system.js'
import { writeU64, zeroed } from './replies.js'

const Code = { invalidateInode: 2, invalidateEntry: 3, delete: 6 }

/** Drops a node's cached attributes and keeps its pages. */
export function attributesNotification(node: NodeId): Buffer {
  const message = start(Code.invalidateInode, 40, node)
  message.writeBigInt64LE(-1n, 24)
  return message
}

/** Drops a node's cached attributes and a range of its pages. Mapped pages that have changed are written first. */
export function pagesNotification(node: NodeId, offset: number, length: number): Buffer {
  const message = start(Code.invalidateInode, 40, node)
  writeU64(message, offset, 24)
  writeU64(message, length, 32)
  return message
}

/** Drops a cached name. If it led to the node `deleted`, watchers of that node are told that it is gone. */
export function entryNotification({ parent, name }: Location, deleted?: NodeId): Buffer {
  const nameAt = deleted === undefined ? 32 : 40
  const message = start(
    deleted === undefined ? Code.invalidateEntry : Code.delete,
    nameAt + name.length + 1,
    parent,
  )
  if (deleted !== undefined) writeU64(message, deleted, 24)
  message.writeUInt32LE(name.length, nameAt - 8)
  message.write(name, nameAt, 'latin1')
  return message
}

function start(code: number, length: number, node: NodeId): Buffer {
  const message = zeroed(length)
  message.writeUInt32LE(length, 0)
  message.writeInt32LE(code, 4)
  writeU64(message, node, 16)
  return message
}
