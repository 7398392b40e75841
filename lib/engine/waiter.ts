import type { Call } from '../base/call.js'
import { count } from '../base/count.js'
import { sleep } from '../base/environment.js'
import { UserError } from '../base/errors.js'
import type { Connectivity } from '../features/sharing/connectivity.js'
import type { Vfs } from '../files/vfs.js'
import { deviceOf } from '../members/certificates.js'
import type { DeviceId } from '../model/ids.js'
import type { StoreHeads } from '../sync/messages.js'
import type { Peer } from '../sync/peer.js'
import type { Sync } from '../sync/sync.js'
import type { Uses } from '../tree/replica.js'
import type { Api } from './api.js'

const POLL_MS = 25

/** Finds out when this device and its connected peers have nothing left to give each other. */
export class Waiter {
  constructor(
    private readonly replica: Uses<'identity' | 'stores' | 'localContent' | 'log'>,
    private readonly vfs: Pick<Vfs, 'publish'>,
    private readonly sync: Pick<Sync, 'peers' | 'announcer' | 'reports'>,
    private readonly connectivity: Pick<Connectivity, 'tried'>,
    /** Resolves once the kernel shows every change so far. */
    private readonly settled: () => Promise<void>,
  ) {
    // A peer that is waiting asks whether this device is at rest, and which commits it has.
    sync.peers.onQuery('probe', async (peer) => {
      const stores = this.headsFor(peer)
      const busy = this.replica.jobs.pending || sync.announcer.hasNewsFor(peer)
      if (!busy && stores.length > 0) {
        sync.reports.flush()
        await settled()
      }
      return { busy: busy && stores.length > 0, stores }
    })
  }

  async wait(timeoutMs: number, call: Call): ReturnType<Api['wait']> {
    const { env, identity } = this.replica
    const started = env.clock.elapsed()
    let waitingFor = 'this device to publish its changes'
    let over = false
    const report = (what: string): void => {
      if (what !== waitingFor) call.progress(`Waiting for ${what}`)
      waitingFor = what
    }
    const work = async (): Promise<void> => {
      await this.vfs.publish()
      report('other devices to connect')
      await this.connectivity.tried()
      for (let what; !over && !call.signal.aborted && (what = await this.obstacle());) {
        report(what)
        await sleep(env.clock, env.clock.elapsed() - started < 2000 ? POLL_MS : POLL_MS * 4)
      }
      await this.settled()
    }
    let cancel = (): void => undefined
    const deadline = new Promise<never>((_, reject) => {
      if (timeoutMs === Infinity) return
      cancel = env.clock.after(timeoutMs, () =>
        reject(new UserError(`Timed out, still waiting for ${waitingFor}. Sync goes on; see: bbfs status`)),
      )
    })
    try {
      await Promise.race([work(), deadline])
    } finally {
      over = true
      cancel()
    }
    const { peers } = this.sync
    return {
      missingFiles: this.missingFiles(),
      inStep: peers
        .connected()
        .flatMap((peer) => (peers.storesOf(peer).length > 0 ? identity.nameOf(peer.device) : [])),
      offline: peers
        .known()
        .filter((certificate) => !peers.get(deviceOf(certificate)))
        .map(({ name }) => name),
    }
  }

  /** Returns what is still unfinished, in words that follow "waiting for", or undefined if nothing is. */
  private async obstacle(): Promise<string | undefined> {
    const { identity } = this.replica
    const { peers, announcer } = this.sync
    const isUnidentified = (device: DeviceId): boolean =>
      !peers.mismatched.has(device) &&
      peers.all().some((peer) => peer.device === device && !peer.certificate && !peer.hasExcluded)
    const unidentified = peers.known().find((certificate) => isUnidentified(deviceOf(certificate)))
    if (unidentified) return `${unidentified.name} to answer`
    const connected = peers.connected()
    const uninformed = connected.find((peer) => announcer.hasNewsFor(peer))
    if (this.replica.jobs.pending) return this.ownWork()
    if (uninformed) return `${identity.nameOf(uninformed.device)} to take this device's changes`
    this.sync.reports.flush()
    const answers = await Promise.all(
      connected.map((peer) => peer.request('probe', {}).catch(() => undefined)),
    )
    for (const [index, peer] of connected.entries()) {
      const theirs = answers[index]
      const differs = ({ store, heads }: StoreHeads): boolean =>
        !!theirs?.stores.some((other) => other.store === store && other.heads.join() !== heads.join())
      if (!theirs || theirs.busy || announcer.hasNewsFor(peer) || this.headsFor(peer).some(differs))
        return `${identity.nameOf(peer.device)} to catch up`
    }
    return this.replica.jobs.pending || peers.connected().length !== connected.length
      ? this.ownWork()
      : undefined
  }

  private missingFiles(): number {
    const { stores, localContent } = this.replica
    return stores.all().reduce((sum, { number }) => sum + localContent.queue.length(number), 0)
  }

  private ownWork(): string {
    const files = this.missingFiles()
    const megabytes = Math.round(this.sync.peers.traffic.contentBytesReceived / 1e6)
    return files > 0
      ? `${count(files, 'file')} to arrive (${megabytes} MB received)`
      : 'changes to be exchanged'
  }

  private headsFor(peer: Peer): StoreHeads[] {
    return this.sync.peers
      .storesOf(peer)
      .map((store) => ({ store: store.id, heads: this.replica.log.heads(store) }))
  }
}
