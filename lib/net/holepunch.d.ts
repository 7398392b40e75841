// The parts of hyperdht, hyperswarm and their Noise packages that bbfs uses. None ships types.

declare module 'hyperdht' {
  import type { EventEmitter } from 'node:events'

  type Address = import('./settings.js').Address

  export interface KeyPair {
    readonly publicKey: Buffer
    readonly secretKey: Buffer
  }

  /** A Noise stream. Each write arrives as one `data` event; empty ones are keep-alives. */
  export interface SecretStream extends EventEmitter {
    readonly connected: boolean
    readonly remotePublicKey: Buffer
    readonly rawStream: EventEmitter & { readonly remoteHost?: string | null }
    /** A buffer that `write` can encrypt in place. */
    alloc(bytes: number): Buffer
    setKeepAlive(ms: number): void
    setTimeout(ms: number): void
    write(message: Buffer): boolean
    end(): void
    destroy(error?: Error): void
  }

  export interface Query<Reply> extends AsyncIterable<Reply> {
    finished(): Promise<void>
  }

  export interface Options {
    bootstrap?: readonly Address[]
    host?: string
    /** A port, or a half-open range of them. If none is free, any port is taken. */
    port?: number | [number, number]
    ephemeral?: boolean
    firewalled?: boolean
  }

  export default class DHT extends EventEmitter {
    constructor(options: Options)
    static keyPair(seed: Buffer): KeyPair
    static bootstrapper(port: number, host: string, options: Options): DHT
    fullyBootstrapped(): Promise<void>
    /** Nodes of the routing table. One that stops answering is dropped from it. */
    toArray(options: { limit: number }): Address[]
    findNode(target: Buffer): Query<unknown>
    findPeer(publicKey: Buffer): Query<{ peer: { publicKey: Buffer } }>
    lookup(topic: Buffer): Query<{ peers: { publicKey: Buffer }[] }>
    connect(publicKey: Buffer, options: { keyPair: KeyPair }): SecretStream
    destroy(options?: { force: boolean }): Promise<void>
  }
}

declare module 'noise-curve-ed' {
  const curve: object
  export default curve
}

declare module 'noise-handshake' {
  import type { KeyPair } from 'hyperdht'

  export default class Noise {
    constructor(pattern: 'XX', isInitiator: boolean, keyPair: KeyPair, options: { curve: object })
    readonly complete: boolean
    /** The keys to send and receive with, and the other end's own. They are there once it is complete. */
    readonly tx: Buffer
    readonly rx: Buffer
    readonly rs: Buffer
    initialise(prologue: Buffer): void
    send(): Buffer
    /** Throws if the message is not sound. */
    recv(message: Buffer): Buffer
  }
}

declare module 'hyperswarm' {
  import type { EventEmitter } from 'node:events'
  import type { default as DHT, KeyPair } from 'hyperdht'

  export interface Discovery {
    flushed(): Promise<boolean>
    refresh(): Promise<boolean>
    destroy(): Promise<void>
  }

  export default class Hyperswarm extends EventEmitter {
    constructor(options: { keyPair: KeyPair; dht: DHT })
    readonly server: { suspend(): Promise<void>; resume(): Promise<void> }
    listen(): Promise<unknown>
    join(topic: Buffer, options: { server: boolean; client: boolean }): Discovery
    destroy(): Promise<void>
  }
}
