import { constants } from 'node:fs'
import { open } from 'node:fs/promises'

/** The kernel takes 4,095 bytes, and a name may follow. */
const LONGEST_FOLDER_BYTES = 3500

/** Paths here are bytes, one to a character. */
export function bytesOf(path: string): Buffer {
  return Buffer.from(path, 'latin1')
}

/** Gives `use` a path to the folder that is short enough for any name in it, however deep the folder lies. */
export async function inFolder<Result>(
  path: string,
  use: (path: string) => Promise<Result>,
): Promise<Result> {
  if (path.length <= LONGEST_FOLDER_BYTES) return use(path)
  const folder = await open(bytesOf(path), constants.O_RDONLY | constants.O_DIRECTORY | constants.O_NOFOLLOW)
  try {
    return await use(`/proc/self/fd/${folder.fd}`)
  } finally {
    await folder.close()
  }
}
