import { accessSync, constants, copyFileSync, existsSync, readdirSync, statfsSync } from 'node:fs'
import { join } from 'node:path'
import type { Environment } from '../../base/environment.js'
import { messageOf, UserError } from '../../base/errors.js'
import { Jobs } from '../../base/jobs.js'
import type { Storage } from '../../content/storage.js'
import type { Directory } from '../../db/disk.js'
import { openReadOnlyDisk } from '../../db/read-only-disk.js'
import { openRealDisk } from '../../db/real-disk.js'
import { DatabaseDamage } from '../../db/records.js'
import { hasCopyFiles, LOST_RECORDS } from '../../db/recovery-copy.js'
import { openStorage, rescueDatabase, UnusableDatabase } from '../../engine/open-storage.js'
import { isOldFormat } from '../../engine/upgrade/checksums.js'
import { readOldMembers } from '../../engine/upgrade/members.js'
import { readAnySnapshot } from '../../engine/upgrade/snapshots.js'
import type { Exported } from '../../features/repair/exporter.js'
import type { LogSources } from '../../features/repair/log-repairer.js'
import { Maintenance, type Checked } from '../../features/repair/maintenance.js'
import { NO_FETCH } from '../../features/repair/repairer.js'
import { DEVICE_SEED_KEY, hasIdentity } from '../../log/identity.js'
import { SnapshotStore } from '../../snapshots/snapshot-store.js'
import { Replica } from '../../tree/replica.js'
import { realEnvironment } from './environment.js'
import type { Home } from './home.js'
import { lockHome } from './lock.js'
import { probeDatabase, type DatabaseFault } from './probe.js'

type Say = (text: string) => void

const NO_SOURCES: LogSources = { peersIn: () => [], renewSnapshot: () => Promise.resolve() }
const NEVER = new AbortController().signal
const LEAST_FREE_BYTES = 1024 * 1024

/**
 * `fsck` on a home that no daemon runs on. Where it can, it notes the damage, for the next daemon to mend. Without
 * `repair`, it neither upgrades a home nor replaces a damaged database: it works on a rebuilt one in memory.
 */
export async function checkOffline(home: Home, repair: boolean, progress: Say): Promise<Checked> {
  const data = await lockData(home)
  const fault = await probeDatabase(data)
  const names = readdirSync(data)
  if (fault && !hasCopyFiles(names)) throw new UnusableDatabase(data, names, fault.finding)
  const writable = canWrite(data)
  if (repair && !writable)
    throw new UserError(
      `Cannot repair ${data}, which is read-only or full. Make room, or copy the home elsewhere.`,
    )
  const writes = repair || (writable && !fault && !isOldFormat(names))
  const directory = (writes ? openRealDisk(data) : openReadOnlyDisk(data)).attach()
  if (fault) progress('Rebuilding the database from its recovery copy.')
  const exact = fault && rescue(directory, fault)
  const result = await withMaintenance(home, directory, (maintenance) =>
    maintenance.fsck(repair, { signal: NEVER, progress }),
  )
  if (fault && repair) {
    const outcome = exact ? 'with every record' : 'but not with every record'
    const problem = `the database (${fault.finding}): it was rebuilt from its recovery copy, ${outcome}`
    if (exact) result.repaired.unshift({ path: null, problem })
    else result.damage.unshift({ path: null, problem })
  } else if (fault) {
    result.damage.unshift({ path: null, problem: `The database in ${data} is damaged: ${fault.finding}.` })
    result.causes = ['database', ...result.causes.filter((cause) => cause !== 'database')]
  }
  return result
}

/** `export` from a home that no daemon runs on. It changes none of the home's data. */
export async function exportOffline(
  home: Home,
  destination: string,
  progress: Say,
  warn: Say,
): Promise<Exported> {
  const data = await lockData(home)
  const fault = await probeDatabase(data)
  const directory = openReadOnlyDisk(data).attach()
  const names = directory.list()
  let whole = !names.includes(LOST_RECORDS)
  if (fault) {
    const plan = hasCopyFiles(names) ? 'from the recovery copy' : 'what can be reached; this may end abruptly'
    warn(`${new UnusableDatabase(data, names, fault.finding).message} Exporting ${plan}.`)
    whole = hasCopyFiles(names) && rescue(directory, fault) && whole
  }
  const result = await withMaintenance(home, directory, (maintenance) =>
    maintenance.export(destination, { signal: NEVER, progress }),
  )
  if (!whole) {
    result.failed.push({ path: null, problem: 'whatever the damaged part of the database names' })
    if (!result.causes.includes('damaged')) result.causes.push('damaged')
  }
  return result
}

/** Throws if the database of a home that no daemon runs on is damaged. False if it has none yet. */
export async function checkDatabase(home: Home): Promise<boolean> {
  const data = home.path('data')
  if (!existsSync(data) || readdirSync(data).length === 0) return false
  home.checkFormat()
  if (await probeDatabase(data)) {
    // A daemon that is starting may have written meanwhile, so only a probe under the lock counts.
    const fault = await probeDatabase(await lockData(home))
    if (fault) throw new UnusableDatabase(data, readdirSync(data), fault.finding)
  }
  return true
}

/** Rebuilds the database, and returns whether it has every record. If not, the old one is kept beside it. */
function rescue(directory: Directory, { finding, crashes }: DatabaseFault): boolean {
  const data = directory.label
  try {
    return rescueDatabase(directory, !crashes, (rebuilt) => {
      // Without the device's key, the next start would take the home for a new one.
      if (!rebuilt.get(DEVICE_SEED_KEY)) throw new DatabaseDamage("the device's key is lost")
      const old = join(data, 'database.mdb')
      if (!directory.readOnly && existsSync(old))
        copyFileSync(old, join(data, `database.damaged-${Date.now()}`))
    })
  } catch (error) {
    if (error instanceof DatabaseDamage)
      throw new UserError(unreadable(data, `${finding}, and it cannot be rebuilt: ${error.finding}`))
    throw new UserError(`The database in ${data} could not be rebuilt, and is unchanged: ${messageOf(error)}`)
  }
}

function unreadable(data: string, cause: string): string {
  return (
    `The database in ${data} cannot be read (${cause}). ` +
    'Restore the home from a backup, or move it aside and link this device again.'
  )
}

/** Checks that the home exists, locks it, and returns its data folder. */
async function lockData(home: Home): Promise<string> {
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

/** With no mount, no network and no background work but that of repairs, which `jobs` runs. */
export function offlineMaintenance(
  storage: Storage,
  env: Environment,
  jobs = new Jobs(env, storage.database),
): Maintenance {
  readOldMembers(storage.database)
  const replica = new Replica(storage, env, { defaultName: '', userName: '' })
  const snapshotStore = new SnapshotStore(replica, readAnySnapshot)
  replica.jobs.stop()
  return new Maintenance(replica, storage, snapshotStore, () => NO_FETCH, NO_SOURCES, jobs)
}

async function withMaintenance<Result>(
  home: Home,
  directory: Directory,
  use: (maintenance: Maintenance) => Promise<Result>,
): Promise<Result> {
  const env = realEnvironment()
  let storage
  try {
    storage = openStorage({ attach: () => directory }, env)
    // A home whose first start was cut short has no identity yet, and opening it here would give it one.
    if (!hasIdentity(storage.database))
      throw new UserError(`The home ${home.directory} holds nothing yet. Give another --home.`)
    const jobs = new Jobs(env, storage.database)
    return await use(offlineMaintenance(storage, env, jobs)).finally(() => jobs.stop())
  } catch (error) {
    // An error from a system call names its own cause, and does not mean that the database is unreadable.
    if (error instanceof UserError || (error instanceof Error && 'syscall' in error)) throw error
    throw new UserError(unreadable(home.path('data'), messageOf(error)))
  } finally {
    await storage?.close()
  }
}
