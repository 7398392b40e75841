import { once } from 'node:events'
import { createServer, type AddressInfo, type Socket } from 'node:net'
import type { KeyPair } from 'hyperdht'
import type { Log } from '../base/environment.js'
import { messageOf } from '../base/errors.js'
import type { Address } from './settings.js'
import type { NoiseSocket } from './noise-socket.js'
import type { Locator } from './tags.js'
import { answer } from './tcp-handshake.js'
import { Retry } from './timing.js'

export const MAX_HANDSHAKES = 64

export interface TcpListenerOwner {
  ownLocators(): readonly Locator[]
  listening(): void
  called(stream: NoiseSocket): void
}

/** Answers calls over TCP. If its port is taken, it goes on trying for it. */
export class TcpListener {
  /** Undefined until it listens. */
  port: number | undefined

  private readonly server = createServer((socket) => void this.accept(socket))
  /** Oldest first. */
  private readonly handshakes = new Set<Socket>()
  private readonly binding: Retry
  private warned = false
  private closed = false

  constructor(
    private readonly address: Address,
    private readonly keyPair: KeyPair,
    private readonly owner: TcpListenerOwner,
    private readonly log: Log,
  ) {
    this.server.on('error', (error) => this.warn(error))
    this.binding = new Retry(250, 5000, () => this.bind())
  }

  /** Streams that it has handed over stay open. */
  close(): void {
    this.closed = true
    this.binding.stop()
    this.server.close()
    for (const socket of this.handshakes) socket.destroy()
  }

  private async bind(): Promise<void> {
    const [outcome] = await Promise.allSettled([once(this.server.listen(this.address), 'listening')])
    if (this.closed) return void this.server.close()
    if (outcome.status === 'rejected') return
    this.binding.stop()
    this.port = (this.server.address() as AddressInfo).port
    this.log.info(`Listening on TCP port ${this.port}`)
    this.owner.listening()
  }

  private async accept(socket: Socket): Promise<void> {
    this.handshakes.add(socket)
    // The oldest handshakes are ended first, so that idle connections cannot shut out a peer.
    for (const oldest of [...this.handshakes].slice(0, -MAX_HANDSHAKES)) oldest.destroy()
    const stream = await answer(socket, this.keyPair, this.owner.ownLocators())
    this.handshakes.delete(socket)
    if (stream && !socket.destroyed) this.owner.called(stream)
  }

  private warn(error: unknown): void {
    if (this.warned) return
    this.warned = true
    this.log.warn(
      `Cannot answer on TCP port ${this.address.port} (${messageOf(error)}). Trying on; --port chooses another.`,
    )
  }
}
