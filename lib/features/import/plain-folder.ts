/**
 * Files and folders on an ordinary disk, for adoption and export. Paths are bytes, one to a character.
 * What adoption calls for each file is synchronous. Nothing is mounted then, so nobody waits for the daemon, and
 * handing a call to another thread would cost several times what the call does.
 */
import { closeSync, constants, lstatSync, openSync, readdirSync, type BigIntStats } from 'node:fs'
import { lstat, open, readdir, readFile, readlink, type FileHandle } from 'node:fs/promises'
import native from 'fs-native-extensions'
import { RESERVED } from '../../files/nodes.js'
import { nameFromText, nameToText, type Name } from '../../model/ids.js'
import { IGNORE_FILE } from '../../model/ignore-rules.js'
import { extendedBytes, MAX_EXTENDED_BYTES, MAX_EXTENDED_COUNT } from '../../model/limits.js'
import type { ExtendedAttributes } from '../../model/object.js'

export interface Found {
  readonly path: string
  /** A path to the same entry that the kernel accepts even if `path` is too long. */
  readonly shortPath: string
  readonly name: Name
  readonly stats: BigIntStats
}

/** In /proc/PID/fd, the symlink for a descriptor has this mode bit if the descriptor is open for writing. */
const WRITABLE = 0o200
/** The kernel accepts paths of up to 4,095 bytes. This limit on a folder's path leaves room for a name after it. */
const LONGEST_FOLDER_BYTES = 3500
const READING = constants.O_RDONLY | constants.O_NOFOLLOW

export function bytesOf(path: string): Buffer {
  return Buffer.from(path, 'latin1')
}

/** Opens an entry that is being adopted while `use` runs. It neither follows a symlink nor waits for a pipe's writer. */
export async function withEntry<Result>(
  { shortPath }: Found,
  use: (descriptor: number) => Result | Promise<Result>,
): Promise<Result> {
  const descriptor = openSync(bytesOf(shortPath), READING | constants.O_NONBLOCK)
  try {
    return await use(descriptor)
  } finally {
    closeSync(descriptor)
  }
}

/** Opens a path for reading while `use` runs, without blocking a daemon that serves a mount. */
export async function withOpen<Result>(
  path: string,
  flags: number,
  use: (file: FileHandle) => Promise<Result>,
): Promise<Result> {
  const file = await open(bytesOf(path), READING | flags)
  try {
    return await use(file)
  } finally {
    await file.close()
  }
}

/** Gives `use` a path to the folder that is short enough for any name in it, however deep the folder lies. */
export function inFolder<Result>(path: string, use: (path: string) => Promise<Result>): Promise<Result> {
  if (path.length <= LONGEST_FOLDER_BYTES) return use(path)
  return withOpen(path, constants.O_DIRECTORY, ({ fd }) => use(`/proc/self/fd/${fd}`))
}

/** The entries of a folder. Its ignore file comes first, since that decides which of the others are replicated. */
export function* entriesOf(folder: Pick<Found, 'path' | 'shortPath'>): Generator<Found> {
  const names = readdirSync(bytesOf(folder.shortPath), 'latin1') as Name[]
  for (const name of names.sort((a, b) => Number(b === IGNORE_FILE) - Number(a === IGNORE_FILE))) {
    const [path, shortPath] = [`${folder.path}/${name}`, `${folder.shortPath}/${name}`]
    yield { path, shortPath, name, stats: lstatSync(bytesOf(shortPath), { bigint: true }) }
  }
}

/** A string that changes when the file does. It includes the ctime, since a program can put the mtime back. */
export function signatureOf({ ino, size, mtimeNs, mode }: BigIntStats, ctimeNs: bigint): string {
  return [ino, size, mtimeNs, mode, ctimeNs].join()
}

export function isUserAttribute(name: string): boolean {
  return name.startsWith('user.') && !name.startsWith(RESERVED)
}

function attributeNamesOf(descriptor: number): string[] {
  try {
    return native.listAttrsSync(descriptor)
  } catch {
    // Not every file system has attributes.
    return []
  }
}

/** Throws if an attribute cannot be kept, since the original file is about to be deleted. */
export function userAttributesOf(descriptor: number, { path }: Found): ExtendedAttributes {
  const refusal = (problem: string): Error => new Error(`${nameToText(path)} has ${problem}`)
  const wanted = attributeNamesOf(descriptor).filter(isUserAttribute)
  const attributes = wanted.map((name) => {
    const value = native.getAttrSync(descriptor, name)
    if (!value) throw refusal(`an extended attribute that cannot be read, ${name}`)
    return { name: nameFromText(name), value: value.toString('latin1') }
  })
  if (attributes.length > MAX_EXTENDED_COUNT || extendedBytes(attributes) > MAX_EXTENDED_BYTES)
    throw refusal('more extended attributes than bbfs keeps')
  return attributes
}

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
