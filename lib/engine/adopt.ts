/**
 * Takes an ordinary folder's files into the store. First all are copied and made durable; only then is each
 * original removed, and only if it has not changed since. So a failure or a crash at any point loses nothing.
 */
import { chmod, lstat, rmdir, unlink } from 'node:fs/promises'
import { count } from '../base/count.js'
import type { Log } from '../base/environment.js'
import { messageOf, UserError } from '../base/errors.js'
import type { Table } from '../db/database.js'
import { Importer } from '../features/import/importer.js'
import { bytesOf, inFolder } from '../features/import/long-paths.js'
import { entriesOf, signatureOf, type Found } from '../features/import/plain-folder.js'
import { refuseIfWritten } from '../features/import/writers.js'
import { nameFromText, nameToText, sha256 } from '../model/ids.js'
import type { Row } from '../tree/rows.js'
import type { Device } from './device.js'

const MAX_ROUNDS = 5
const REPORT_EVERY = 1000
const STEP = 1000

/** The signature of each original that has been copied, by the hash of its path. */
function copiedIn({ replica }: Device): Table<string> {
  return replica.database.table('adopted')
}

export function adoptionPending(device: Device): boolean {
  return copiedIn(device).range({ limit: 1 }).length > 0
}

export async function adopt(device: Device, directory: string, log: Log): Promise<void> {
  const { database, objects } = device.replica
  const copied = copiedIn(device)
  const importer = new Importer(device.replica, device.fs.localObjects)
  const top = nameFromText(directory)
  const disk = (await lstat(directory, { bigint: true })).dev
  let files = 0

  const copy = async (path: string, shortPath: string, folder: Row): Promise<void> => {
    for await (const found of entriesOf({ path, shortPath })) {
      const [key, signature] = [sha256(found.path), signatureOf(found.stats, found.stats.ctimeNs)]
      if (found.stats.isDirectory()) {
        if (found.stats.dev !== disk)
          throw new UserError(`${nameToText(found.path)} is another disk's mountpoint`)
        const inner = await importer.folder(folder, found)
        await inFolder(found.shortPath, (near) => copy(found.path, near, inner))
      } else if (copied.get(key) !== signature) {
        await importer.file(folder, found, !!copied.get(key), () => copied.put(key, signature))
        if (++files % REPORT_EVERY === 0) log.info(`Adopted ${count(files, 'file')} so far`)
      }
    }
  }

  /** Removing one hard link changes the ctime of the others. This holds the earlier ctime, by inode number. */
  const ctimes = new Map<bigint, bigint>()
  const removeIfCopied = async ({ path, shortPath, stats }: Found): Promise<boolean> => {
    const ctime = ctimes.get(stats.ino) ?? stats.ctimeNs
    if (copied.get(sha256(path)) !== signatureOf(stats, ctime)) return false
    if (stats.nlink > 1) ctimes.set(stats.ino, ctime)
    await unlink(bytesOf(shortPath))
    return true
  }

  /** Returns whether the folder is empty now. */
  const clear = async (path: string, shortPath: string): Promise<boolean> => {
    let empty = true
    for await (const found of entriesOf({ path, shortPath })) {
      const bytes = bytesOf(found.shortPath)
      if (found.stats.isDirectory()) {
        if ((found.stats.mode & 0o700n) !== 0o700n) await chmod(bytes, Number(found.stats.mode) | 0o700)
        if (found.stats.dev === disk && (await inFolder(found.shortPath, (near) => clear(found.path, near))))
          await rmdir(bytes)
        else empty = false
      } else if (!(await removeIfCopied(found))) empty = false
    }
    return empty
  }

  try {
    await refuseIfWritten(directory)
    for (let round = 1, empty = false; !empty; round++) {
      if (round > MAX_ROUNDS) throw new UserError('a program keeps changing files there')
      await copy(top, top, objects.rootFolder())
      await database.durable()
      await refuseIfWritten(directory)
      ctimes.clear()
      empty = await clear(top, top)
    }
  } catch (error) {
    throw new UserError(
      `Cannot adopt ${directory}: ${messageOf(error)}. No file is lost: each is still there, or safe in bbfs. ` +
        'Mend the cause and run the same command again.',
    )
  }
  await device.fs.publish()
  while (adoptionPending(device)) {
    database.transact(() => copied.range({ limit: STEP }).forEach(([key]) => copied.delete(key)))
    await device.replica.jobs.pause()
  }
  log.info(`Adopted ${count(files, 'file')}`)
}
