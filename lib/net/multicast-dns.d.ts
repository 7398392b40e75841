// The parts of multicast-dns that bbfs uses. It ships no types.
declare module 'multicast-dns' {
  import type { EventEmitter } from 'node:events'

  type Question = { readonly name: string; readonly type: string }

  export type ResourceRecord = { readonly name: string; readonly ttl: number } & (
    | { readonly type: 'A' | 'PTR'; readonly data: string }
    | { readonly type: 'SRV'; readonly data: { readonly port: number; readonly target: string } }
    | { readonly type: 'TXT'; readonly data: readonly (string | Buffer)[] }
  )

  export interface Packet {
    readonly questions: readonly Question[]
    readonly answers: readonly ResourceRecord[]
  }

  export interface Responder extends EventEmitter {
    query(questions: Question[]): void
    respond(answers: ResourceRecord[]): void
    destroy(): void
  }

  export default function multicastDns(options: { interface: string; bind: string }): Responder
}
