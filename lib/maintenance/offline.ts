import { accessSync, constants, existsSync, readdirSync, statfsSync } from 'node:fs'
import { Shelf } from '../checkpoints/shelf.js'
import type { Checked, Exported } from '../daemon/api.js'
import { realEnvironment } from '../daemon/environment.js'
import type { Home } from '../daemon/home.js'
import { lockHome } from '../daemon/lock.js'
import type { Log } from '../model/environment.js'
import { messageOf, UserError } from '../model/errors.js'
import { Replica } from '../replica/replica.js'
import type { Disk } from '../storage/disk.js'
import { openFormatted } from '../storage/format.js'
import { openStorage } from '../storage/open.js'
import { openReadOnlyDisk } from '../storage/read-only-disk.js'
import { openRealDisk } from '../storage/real-disk.js'
import type { LogSources } from './log-mender.js'
import { Maintenance } from './maintenance.js'
import { probeDatabase } from './probe.js'
import { NO_FETCH } from './unpublished.js'

type Say = (text: string) => void

/** What matters of it is in the result. */
const SILENT: Log = { info: () => undefined, warn: () => undefined }
const NO_SOURCES: LogSources = { peersIn: () => [], renewCheckpoint: () => Promise.resolve() }
const NEVER = new AbortController().signal
const LEAST_FREE_BYTES = 1024 * 1024

/** `fsck` on a home that no daemon runs on. Where it can, it notes the damage, for the next daemon to mend. */
export async function checkOffline(home: Home, repair: boolean, progress: Say): Promise<Checked> {
  const data = await claim(home)
  const fault = await probeDatabase(data)
  if (fault) throw new UserError(unreadable(data, fault))
  const writable = canWrite(data)
  if (repair && !writable)
    throw new UserError(
      `Cannot repair ${data}, which is read-only or full. Make room, or copy the home elsewhere.`,
    )
  const disk = writable ? openRealDisk(data) : openReadOnlyDisk(data)
  return using(home, disk, (maintenance) => maintenance.fsck(repair, { signal: NEVER, progress }))
}

/** `export` from a home that no daemon runs on. It changes none of the home's data. */
export async function exportOffline(
  home: Home,
  destination: string,
  progress: Say,
  warn: Say,
): Promise<Exported> {
  const data = await claim(home)
  const fault = await probeDatabase(data)
  if (fault) warn(`${unreadable(data, fault)} Exporting what can be reached; this may end abruptly.`)
  const result = await using(home, openReadOnlyDisk(data), (maintenance) =>
    maintenance.export(destination, { signal: NEVER, progress }),
  )
  if (fault) {
    result.failed.push({ path: null, problem: 'whatever the damaged part of the database names' })
    if (!result.causes.includes('damaged')) result.causes.push('damaged')
  }
  return result
}

/** Throws if a daemon could not open the database of a home that none runs on. False if it has none yet. */
export async function checkDatabase(home: Home): Promise<boolean> {
  const data = home.path('data')
  if (!existsSync(data) || readdirSync(data).length === 0) return false
  home.checkFormat()
  if (await probeDatabase(data)) {
    // A daemon that is starting may have written meanwhile, so only a probe under the lock counts.
    const fault = await probeDatabase(await claim(home))
    if (fault) throw new UserError(unreadable(data, fault))
  }
  await openFormatted(openReadOnlyDisk(data).attach()).backend.close()
  return true
}

function unreadable(data: string, cause: string): string {
  return (
    `The database in ${data} cannot be read (${cause}). ` +
    'Restore the home from a backup, or move it aside and link this device again.'
  )
}

/** Returns the folder of its data. */
async function claim(home: Home): Promise<string> {
  const data = home.path('data')
  home.checkFormat()
  if (!existsSync(data) || readdirSync(data).length === 0)
    throw new UserError(`There is no bbfs home at ${home.directory}. Give another --home.`)
  await lockHome(home, { readOnly: !canWrite(home.directory) })
  return data
}

function canWrite(folder: string): boolean {
  try {
    accessSync(folder, constants.W_OK)
  } catch {
    return false
  }
  const { bavail, bsize } = statfsSync(folder)
  return bavail * bsize >= LEAST_FREE_BYTES
}

/** With no mount, no network and no background work. */
async function using<Result>(
  home: Home,
  disk: Disk,
  use: (maintenance: Maintenance) => Promise<Result>,
): Promise<Result> {
  const env = realEnvironment(SILENT)
  let storage
  try {
    storage = openStorage(disk, env)
    // A home whose first start was cut short must not be made a user's or a server's here.
    if (!storage.database.table('secrets').get('device'))
      throw new UserError(`The home ${home.directory} holds nothing yet. Give another --home.`)
    const replica = new Replica(storage, env, { defaultName: '', userName: '' })
    const shelf = new Shelf(replica)
    for (const worker of replica.workers) worker.stop()
    const maintenance = new Maintenance(replica, storage, shelf, () => NO_FETCH, NO_SOURCES)
    return await use(maintenance).finally(() => maintenance.mender.stop())
  } catch (error) {
    // The system's errors name their own cause.
    if (error instanceof UserError || (error instanceof Error && 'syscall' in error)) throw error
    throw new UserError(unreadable(home.path('data'), messageOf(error)))
  } finally {
    await storage?.close()
  }
}
