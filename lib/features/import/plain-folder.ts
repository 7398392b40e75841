/** Reading a folder on an ordinary disk. Paths are bytes, one to a character. */
import type { BigIntStats } from 'node:fs'
import { lstat, readdir } from 'node:fs/promises'
import native from 'fs-native-extensions'
import { RESERVED } from '../../files/nodes.js'
import { nameFromText, nameToText, type Name } from '../../model/ids.js'
import { IGNORE_FILE } from '../../model/ignore-rules.js'
import { extendedBytes, MAX_EXTENDED_BYTES, MAX_EXTENDED_COUNT } from '../../model/limits.js'
import type { ExtendedAttributes } from '../../model/object.js'
import { bytesOf } from './long-paths.js'

export interface Found {
  readonly path: string
  /** The same, in a form that the kernel takes even if `path` is too long. */
  readonly shortPath: string
  readonly name: Name
  readonly stats: BigIntStats
}

/** The folder's ignore file comes first, since it decides which of the other entries are published. */
export async function* entriesOf(folder: Pick<Found, 'path' | 'shortPath'>): AsyncGenerator<Found> {
  const names = (await readdir(bytesOf(folder.shortPath), 'latin1')) as Name[]
  for (const name of names.sort((a, b) => Number(b === IGNORE_FILE) - Number(a === IGNORE_FILE))) {
    const [path, shortPath] = [`${folder.path}/${name}`, `${folder.shortPath}/${name}`]
    yield { path, shortPath, name, stats: await lstat(bytesOf(shortPath), { bigint: true }) }
  }
}

/** Changes when the file does, even if a program puts its mtime back. */
export function signatureOf({ ino, size, mtimeNs, mode }: BigIntStats, ctimeNs: bigint): string {
  return [ino, size, mtimeNs, mode, ctimeNs].join()
}

/** Throws if an attribute cannot be kept, since the original file is about to be deleted. */
export async function userAttributesOf(descriptor: number, { path }: Found): Promise<ExtendedAttributes> {
  const refusal = (problem: string): Error => new Error(`${nameToText(path)} has ${problem}`)
  const names = await native.listAttrs(descriptor).catch(() => [])
  const wanted = names.filter((name) => name.startsWith('user.') && !name.startsWith(RESERVED))
  const attributes = await Promise.all(
    wanted.map(async (name) => {
      const value = await native.getAttr(descriptor, name)
      if (!value) throw refusal(`an extended attribute that cannot be read, ${name}`)
      return { name: nameFromText(name), value: value.toString('latin1') }
    }),
  )
  if (attributes.length > MAX_EXTENDED_COUNT || extendedBytes(attributes) > MAX_EXTENDED_BYTES)
    throw refusal('more extended attributes than bbfs keeps')
  return attributes
}
