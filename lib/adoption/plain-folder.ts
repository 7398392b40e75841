/** Reading a folder on an ordinary disk. Paths are bytes, one to a character. */
import type { BigIntStats } from 'node:fs'
import { lstat, readdir } from 'node:fs/promises'
import native from 'fs-native-extensions'
import { nameFromText, type Name } from '../model/ids.js'
import { IGNORE_FILE } from '../model/ignore-rules.js'
import type { ExtendedAttributes } from '../model/object.js'

export interface Found {
  readonly path: string
  readonly name: Name
  readonly stats: BigIntStats
}

export function bytesOf(path: string): Buffer {
  return Buffer.from(path, 'latin1')
}

/** The rules come first, since they decide about the rest. */
export async function* entriesOf(folder: string): AsyncGenerator<Found> {
  const names = (await readdir(bytesOf(folder), 'latin1')) as Name[]
  for (const name of names.sort((a, b) => Number(b === IGNORE_FILE) - Number(a === IGNORE_FILE))) {
    const path = `${folder}/${name}`
    yield { path, name, stats: await lstat(bytesOf(path), { bigint: true }) }
  }
}

/** Changes when the file does. It leaves out ctime, which removing another hard link would change. */
export function signatureOf({ ino, size, mtimeNs, mode }: BigIntStats): string {
  return [ino, size, mtimeNs, mode].join()
}

export async function userAttributesOf(descriptor: number): Promise<ExtendedAttributes> {
  const names = await native.listAttrs(descriptor).catch(() => [])
  const wanted = names.filter((name) => name.startsWith('user.') && !name.startsWith('user.bbfs.'))
  return Promise.all(
    wanted.map(async (name) => ({
      name: nameFromText(name),
      value: (await native.getAttr(descriptor, name))?.toString('latin1') ?? '',
    })),
  )
}
