import { createCipheriv } from 'node:crypto'

const newStream = () => createCipheriv('aes-128-ctr', Buffer.alloc(16), Buffer.alloc(16))
let stream = newStream()

/** Bytes that never repeat, and are the same in every run: content decides the chunks, and so the whole history. */
export function seededBytes(count) {
  return stream.update(Buffer.alloc(count))
}

/** For the start of a test file that shares its process with earlier ones. */
export function restartSeededBytes() {
  stream = newStream()
}
