import { readdir, readFile, readlink } from 'node:fs/promises'

/** The processes, as `name (pid)`, that work in the mount or have one of its files open or mapped. */
export async function findHolders(mountpoint: string): Promise<string[]> {
  const holders: string[] = []
  for (const pid of await readdir('/proc')) {
    if (!/^\d+$/.test(pid) || !(await holds(pid, mountpoint))) continue
    holders.push(`${(await readText(`/proc/${pid}/comm`)).trim()} (${pid})`)
  }
  return holders
}

async function holds(pid: string, mountpoint: string): Promise<boolean> {
  const descriptors = await readdir(`/proc/${pid}/fd`).catch(() => [])
  const links = ['cwd', 'root', ...descriptors.map((fd) => `fd/${fd}`)]
  const targets = await Promise.all(links.map((link) => readlink(`/proc/${pid}/${link}`).catch(() => '')))
  if (targets.some((target) => `${target}/`.startsWith(`${mountpoint}/`))) return true
  return (await readText(`/proc/${pid}/maps`)).includes(` ${mountpoint}/`)
}

/** Empty for a process that has gone or is somebody else's. */
function readText(path: string): Promise<string> {
  return readFile(path, 'utf8').catch(() => '')
}
