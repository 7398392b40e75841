import { crc32 } from 'node:zlib'

/** CRC-32, going on from `start`. The package is four times as quick as zlib, but is not built for every processor. */
export const checksumOf: (bytes: Uint8Array | string, start?: number) => number =
  await import('@node-rs/crc32').then(
    (quick) => quick.crc32,
    () => crc32,
  )
