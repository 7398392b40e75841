import type { Call } from '../../base/call.js'
import { sleep } from '../../base/environment.js'
import { UserError } from '../../base/errors.js'
import { enrolmentsOf } from '../../members/access.js'
import type { Sync } from '../../sync/sync.js'
import type { Uses } from '../../tree/replica.js'

const TIMEOUT_MS = 30_000
const POLL_MS = 50

/**
 * Waits until this device has all the commits that the user's other devices gave only to a Team Server. If such a
 * device were removed first, its work would be refused, because a server cannot vouch for a commit. If a share
 * were left first, the server would drop it. `stakes` ends the error message: it says what would be lost and how
 * to go on.
 */
export async function catchUpWithServers(
  { stores, env }: Uses<'stores'>,
  { peers, exchange }: Pick<Sync, 'peers' | 'exchange'>,
  call: Call,
  stakes: string,
): Promise<void> {
  const started = env.clock.elapsed()
  for (const { server } of enrolmentsOf(stores.root.access)) {
    for (;;) {
      const peer = peers.connected().find(({ certificate }) => certificate?.user.id === server)
      const pulling = stores.all().some(({ number }) => exchange.isPulling(number))
      if (peer && exchange.hasOpened(peer, stores.root) && !pulling) break
      const greeting = peers.all().some(({ certificate }) => !certificate)
      if ((!peer && !greeting) || env.clock.elapsed() - started > TIMEOUT_MS) {
        throw new UserError(`This device has not caught up with your Team Server. ${stakes}`)
      }
      call.progress('Catching up with your Team Server')
      await sleep(env.clock, POLL_MS)
    }
  }
}
