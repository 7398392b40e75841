import type { Call } from '../daemon/api.js'
import { enrolmentsOf } from '../model/access.js'
import { UserError } from '../model/errors.js'
import type { Replica } from '../replica/replica.js'
import { sleep } from '../replica/timers.js'
import type { Sync } from '../sync/sync.js'

const PATIENCE_MS = 30_000
const POLL_MS = 50

/**
 * A Team Server cannot vouch for a commit. What a device gave only to it must be fetched before that device is
 * removed, or it would be refused like anything written afterwards.
 */
export async function catchUpWithServers(
  replica: Replica,
  { peers, exchange }: Sync,
  call: Call,
): Promise<void> {
  const { stores, env } = replica
  const started = env.clock.elapsed()
  for (const { server } of enrolmentsOf(stores.root.access)) {
    for (;;) {
      const peer = peers.connected().find(({ card }) => card?.user.id === server)
      const pulling = stores.all().some(({ number }) => exchange.isPulling(number))
      if (peer && exchange.hasSpoken(peer, stores.root) && !pulling) break
      const greeting = peers.all().some(({ card }) => !card)
      if ((!peer && !greeting) || env.clock.elapsed() - started > PATIENCE_MS) {
        throw new UserError(
          'This device has not caught up with your Team Server. Work that the other device gave only to the server ' +
            'would be lost. Connect to the server, or remove it anyway: bbfs devices remove NAME --force',
        )
      }
      call.progress('Catching up with your Team Server')
      await sleep(env.clock, POLL_MS)
    }
  }
}
