/** What can be shown of a file. The server and the page must agree on it. */
const IMAGES = new Map([
  ['png', 'image/png'],
  ['jpg', 'image/jpeg'],
  ['jpeg', 'image/jpeg'],
  ['gif', 'image/gif'],
  ['webp', 'image/webp'],
  ['avif', 'image/avif'],
  ['bmp', 'image/bmp'],
  ['svg', 'image/svg+xml'],
])

const SAMPLE_BYTES = 8000

export function imageType(name: string): string | undefined {
  return IMAGES.get(/\.(\w+)$/.exec(name)?.[1]?.toLowerCase() ?? '')
}

export function looksLikeText(bytes: Uint8Array): boolean {
  return !bytes.subarray(0, SAMPLE_BYTES).includes(0)
}
