import { isIPv4 } from 'node:net'
import { UserError } from '../base/errors.js'

export interface Address {
  readonly host: string
  readonly port: number
}

/** Which DHT a device uses: hyperswarm's public one, none, or the private one behind these addresses. */
export type Bootstrap = 'public' | 'none' | readonly Address[]

/** How a device looks for others. It can be stored as JSON. */
export interface NetworkSettings {
  readonly bootstrap: Bootstrap
  /** Whether mDNS is allowed. */
  readonly lan: boolean
  /** Dialled over TCP whenever a wanted device is missing. */
  readonly fixedPeers: readonly Address[]
  /** The TCP port to listen on; 0 for any free one. */
  readonly port: number
}

export const LOOPBACK = '127.0.0.1'

/** Reads the value of `--bootstrap`. An empty value is refused, so that an unset variable in a script cannot choose the public DHT. */
export function parseBootstrap(text: string | undefined): Bootstrap {
  if (text === undefined) return 'public'
  if (text.trim().toLowerCase() === 'none') return 'none'
  const remedy = 'Give HOST:PORT as `bbfs bootstrap` prints it, several with commas between, or `none`.'
  return text.split(',').map((part) => parseAddress(part.trim(), 'bootstrap', remedy))
}

/** Reads a value of `--peer`. */
export function parsePeers(text: string): Address[] {
  const remedy = 'Give HOST:PORT, where PORT is the --port of the device on HOST.'
  return text.split(',').map((part) => parseAddress(part.trim(), 'peer', remedy))
}

function parseAddress(text: string, kind: string, remedy: string): Address {
  const refuse = (cause: string): UserError =>
    new UserError(`The ${kind} address ${JSON.stringify(text)} ${cause}. ${remedy}`)
  if (/^\[|::/.test(text)) throw refuse('is IPv6, which bbfs does not speak')
  const [, name, port] = /^([\w.-]+):(\d+)$/.exec(text) ?? []
  if (name === undefined) throw refuse('is not of the form HOST:PORT')
  if (Number(port) < 1 || Number(port) > 65535) throw refuse('has a port outside 1 to 65535')
  const host = name.toLowerCase() === 'localhost' ? LOOPBACK : name
  if (host === '0.0.0.0' || (/^[\d.]+$/.test(host) && !isIPv4(host))) throw refuse('names no host')
  return { host, port: Number(port) }
}

export function isLoopback(host: string): boolean {
  return isIPv4(host) && host.startsWith('127.')
}

/** A device whose DHT is on this machine must send nothing beyond this machine, multicast included. */
export function isLoopbackOnly(bootstrap: Bootstrap): boolean {
  return typeof bootstrap !== 'string' && bootstrap.every(({ host }) => isLoopback(host))
}
