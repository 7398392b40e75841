import { Packr } from 'msgpackr'

// No shared structures: each value can be decoded on its own.
const packr = new Packr({
  useRecords: false,
  mapsAsObjects: true,
  variableMapSize: true,
  copyBuffers: true,
  int64AsType: 'bigint',
  useBigIntExtension: true,
})

export function encodeValue(value: unknown): Buffer {
  return packr.pack(value)
}

/** The result shares no memory with `bytes`. */
export function decodeValue(bytes: Buffer): unknown {
  return packr.unpack(bytes)
}
