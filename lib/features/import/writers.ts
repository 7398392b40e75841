import { lstat, readdir, readFile, readlink } from 'node:fs/promises'

/** The link to a descriptor that is open for writing has this bit in its own mode. */
const WRITABLE = 0o200

/**
 * Throws if a program can write to a file beneath the folder, as far as /proc shows. Once that file had been
 * removed, whatever the program went on to write would be lost.
 */
export async function refuseIfWritten(folder: string): Promise<void> {
  for (const pid of (await readdir('/proc')).filter((name) => /^\d+$/.test(name))) {
    // A process may have gone, or be somebody else's.
    const files = await writableBy(pid).catch(() => [])
    const file = files.find((path) => path.startsWith(`${folder}/`) && !path.endsWith(' (deleted)'))
    if (file === undefined) continue
    const name = await readFile(`/proc/${pid}/comm`, 'utf8').catch(() => '')
    throw new Error(`${name.trim()} (${pid}) has ${file} open for writing`)
  }
}

async function writableBy(pid: string): Promise<string[]> {
  const links = (await readdir(`/proc/${pid}/fd`)).map((name) => `/proc/${pid}/fd/${name}`)
  const opened = await Promise.allSettled(
    links.map(async (link) => ((await lstat(link)).mode & WRITABLE ? readlink(link) : '')),
  )
  const maps = await readFile(`/proc/${pid}/maps`, 'utf8')
  return [
    ...opened.map((outcome) => (outcome.status === 'fulfilled' ? outcome.value : '')),
    ...[...maps.matchAll(/^\S+ .w.s [^/\n]*(\/.*)$/gm)].map(([, path = '']) => path),
  ]
}
