import { existsSync, readdirSync } from 'node:fs'
import { realEnvironment } from '../daemon/environment.js'
import type { Home } from '../daemon/home.js'
import { lockHome } from '../daemon/lock.js'
import type { Log } from '../model/environment.js'
import { UserError } from '../model/errors.js'
import { Replica } from '../replica/replica.js'
import { openStorage } from '../storage/open.js'
import { openRealDisk } from '../storage/real-disk.js'
import { Maintenance } from './maintenance.js'
import { NO_FETCH } from './unpublished.js'

/** What matters of it is in the result. */
const SILENT: Log = { info: () => undefined, warn: () => undefined }

/** Opens a home that no daemon runs on, with no mount, no network and no background work. */
export async function withoutDaemon<Result>(
  home: Home,
  use: (maintenance: Maintenance) => Promise<Result>,
): Promise<Result> {
  const data = home.path('data')
  home.checkFormat()
  if (!existsSync(data) || readdirSync(data).length === 0)
    throw new UserError(`There is no bbfs home at ${home.directory}. Give another --home.`)
  await lockHome(home)
  const env = realEnvironment(SILENT)
  const storage = openStorage(openRealDisk(data), env)
  try {
    // A home whose first start was cut short must not be made a user's or a server's here.
    if (!storage.database.table('secrets').get('device'))
      throw new UserError(`The home ${home.directory} holds nothing yet. Give another --home.`)
    const replica = new Replica(storage, env, { defaultName: '', userName: '' })
    for (const worker of replica.workers) worker.stop()
    const maintenance = new Maintenance(replica, storage, () => NO_FETCH)
    return await use(maintenance).finally(() => maintenance.mender.stop())
  } finally {
    await storage.close()
  }
}
