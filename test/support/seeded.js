import { createCipheriv } from 'node:crypto'

const stream = createCipheriv('aes-128-ctr', Buffer.alloc(16), Buffer.alloc(16))

/** Bytes that never repeat, and are the same in every run: content decides the chunks, and so the whole history. */
export function seededBytes(count) {
  return stream.update(Buffer.alloc(count))
}
