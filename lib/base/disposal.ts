/**
 * Frees the large buffers that carry content as soon as they are spent. Left to V8, each few dozen megabytes of
 * them cause a collection of the whole heap. A view of a disposed buffer is empty: it never shows other bytes.
 */

const MIN_BYTES = 32 * 1024

const disposables = new WeakSet<ArrayBufferLike>()
/** What is transferred to a closed port is detached and dropped. */
const { port1: sink } = new MessageChannel()
sink.close()

/** Lets whoever uses the bytes last `dispose` of them. Does nothing to a small buffer, or to part of a larger one. */
export function disposable(bytes: Buffer): Buffer {
  if (bytes.length >= MIN_BYTES && bytes.length === bytes.buffer.byteLength) disposables.add(bytes.buffer)
  return bytes
}

/** Undoes `disposable`, for a buffer that has come to have more than one user. */
export function retain(view: Buffer): void {
  disposables.delete(view.buffer)
}

/** Frees the whole buffer beneath a view, if it is disposable. */
export function dispose(view: Buffer | undefined): void {
  if (view && disposables.delete(view.buffer)) free([view.buffer])
}

/** Does what `dispose` does to each view, but more quickly. */
export function disposeAll(views: readonly Buffer[]): void {
  const buffers = views.map(({ buffer }) => buffer).filter((buffer) => disposables.delete(buffer))
  if (buffers.length > 0) free(buffers)
}

function free(buffers: ArrayBufferLike[]): void {
  try {
    sink.postMessage(null, buffers as ArrayBuffer[])
  } catch {
    // Node will not detach every kind of buffer. V8 frees these in its own time.
  }
}
