import type { Call } from '../../base/call.js'
import { sleep } from '../../base/environment.js'
import { UserError } from '../../base/errors.js'
import { enrolmentsOf } from '../../members/access.js'
import type { Sync } from '../../sync/sync.js'
import type { Replica } from '../../tree/replica.js'

const PATIENCE_MS = 30_000
const POLL_MS = 50

/**
 * Waits until this device knows of all that the user's other devices gave only to a Team Server. Removing such a
 * device would have that work refused, since a server cannot vouch for a commit. Leaving a share would have the
 * server drop it. `stakes` ends the error, and says what would be lost and how to go on.
 */
export async function catchUpWithServers(
  replica: Replica,
  { peers, exchange }: Sync,
  call: Call,
  stakes: string,
): Promise<void> {
  const { stores, env } = replica
  const started = env.clock.elapsed()
  for (const { server } of enrolmentsOf(stores.root.access)) {
    for (;;) {
      const peer = peers.connected().find(({ certificate }) => certificate?.user.id === server)
      const pulling = stores.all().some(({ number }) => exchange.isPulling(number))
      if (peer && exchange.hasOpened(peer, stores.root) && !pulling) break
      const greeting = peers.all().some(({ certificate }) => !certificate)
      if ((!peer && !greeting) || env.clock.elapsed() - started > PATIENCE_MS) {
        throw new UserError(`This device has not caught up with your Team Server. ${stakes}`)
      }
      call.progress('Catching up with your Team Server')
      await sleep(env.clock, POLL_MS)
    }
  }
}
