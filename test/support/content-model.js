/** A file as a Buffer. Each function returns a new one. */
export function resized(bytes, size) {
  const result = Buffer.alloc(size)
  bytes.copy(result)
  return result
}

export function written(bytes, offset, data) {
  const result = resized(bytes, Math.max(bytes.length, offset + data.length))
  data.copy(result, offset)
  return result
}
