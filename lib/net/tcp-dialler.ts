import { connect, type Socket } from 'node:net'
import type { KeyPair } from 'hyperdht'
import type { Log } from '../base/environment.js'
import type { DeviceId, Hash } from '../model/ids.js'
import type { Address } from './settings.js'
import type { LinkTable } from './link-table.js'
import { call } from './tcp-handshake.js'

/** Whom a call is for: one of these devices, or whoever has one of these topics. */
export interface Sought {
  readonly devices: readonly DeviceId[]
  readonly topics: readonly Hash[]
}

const MAX_DIALS = 64

/** Calls addresses over TCP, and hands the streams to the link table. */
export class TcpDialler {
  private readonly dials = new Map<string, { socket: Socket; ended: Promise<void> }>()
  /** Addresses to which a call is still open. */
  private readonly answered = new Set<string>()
  /** Addresses that have been reported as speaking something else. */
  private readonly foreign = new Set<string>()
  private stopped = false

  constructor(
    private readonly keyPair: KeyPair,
    private readonly links: LinkTable,
    private readonly log: Log,
  ) {}

  /** Resolves once the stream carries a link or the attempt has failed. One address gets one call at a time. */
  async dial({ host, port }: Address, sought: Sought): Promise<void> {
    const name = `${host}:${port}`
    if (this.stopped || this.answered.has(name) || sought.devices.length + sought.topics.length === 0) return
    if (!this.dials.has(name) && this.dials.size < MAX_DIALS) {
      const socket = connect({ host, port, family: 4 })
      const ended = this.open(name, socket, sought).finally(() => this.dials.delete(name))
      this.dials.set(name, { socket, ended })
    }
    await this.dials.get(name)?.ended
  }

  async settled(): Promise<void> {
    await Promise.all([...this.dials.values()].map(({ ended }) => ended))
  }

  stop(): void {
    this.stopped = true
    for (const [name, { socket }] of this.dials) if (!this.answered.has(name)) socket.destroy()
  }

  private reportForeign(name: string): void {
    if (this.foreign.has(name) || this.foreign.size >= MAX_DIALS) return
    this.foreign.add(name)
    this.log.warn(
      `What answers at ${name} is not this version of bbfs. Check the address, or upgrade both devices.`,
    )
  }

  private async open(name: string, socket: Socket, { devices, topics }: Sought): Promise<void> {
    const stream = await call(socket, this.keyPair, [...topics, ...devices], () => this.reportForeign(name))
    if (!stream || socket.destroyed) return
    // When a topic is sought, any key may answer. The sync protocol then checks that it knows the code.
    const remote = stream.remotePublicKey.toString('hex') as DeviceId
    if (topics.length === 0 && !devices.includes(remote)) return stream.destroy()
    this.answered.add(name)
    socket.once('close', () => this.answered.delete(name))
    await this.links.add(stream)
  }
}
