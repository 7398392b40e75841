import { must } from '../base/assert.js'
import { UserError } from '../base/errors.js'
import { Signal } from '../base/signal.js'
import { scan, type Database, type Layout, type Table } from '../db/database.js'
import {
  deviceOf,
  endorse,
  isValidLabel,
  MAX_LABEL_BYTES,
  signCertificate,
  type Certificate,
  type User,
} from '../members/certificates.js'
import type { DeviceId, UserId } from '../model/ids.js'
import { keyPairFrom, SEED_BYTES, type KeyPair } from '../model/signatures.js'
import type { Context } from './context.js'

export interface Names {
  /** Replaces the device's present name. */
  readonly name?: string
  readonly defaultName: string
  readonly userName: string
  /** Whether the device is a Team Server. This is fixed when its home is made. */
  readonly server?: boolean
}

/** The seed of the device's key, as LMDB names it. */
export const DEVICE_SEED_KEY = 'secrets\0device'

/** Whether a first start has got as far as making the device's key. */
export function hasIdentity(database: Database): boolean {
  return database.table('secrets').get('device') !== undefined
}

/** This device's key and certificate, and the certificates of all devices that it has heard of. */
export class Identity {
  /** Emitted after a transaction that added or replaced a certificate. */
  readonly certificatesChanged = new Signal()
  readonly seed: Buffer
  readonly keys: KeyPair
  readonly device: DeviceId
  readonly isServer: boolean
  private readonly certificates: Table<Certificate>

  constructor(
    private readonly context: Context,
    names: Names,
  ) {
    const { database, env } = context
    const secrets = database.table<string>('secrets')
    const saved = secrets.get('device')
    this.certificates = database.table('cards')
    this.seed = saved ? Buffer.from(saved, 'hex') : env.random(SEED_BYTES)
    this.keys = keyPairFrom(this.seed)
    this.device = this.keys.publicKey as DeviceId
    if (names.name !== undefined && !isValidLabel(names.name)) {
      throw new UserError(`A device name needs 1 to ${MAX_LABEL_BYTES} bytes and no control characters.`)
    }
    this.isServer = saved ? secrets.get('kind') === 'server' : !!names.server
    if (names.server !== undefined && names.server !== this.isServer) {
      throw new UserError(
        this.isServer
          ? "This home is a Team Server's, and cannot be mounted. Run `bbfs server`, or give another --home."
          : "This home is a user's device. Give the server a --home of its own.",
      )
    }
    database.transact(() => {
      if (saved) {
        if (names.name !== undefined && names.name !== this.certificate.name)
          this.reissue({ name: names.name })
        return
      }
      // The user's secret key endorses this first device and is then forgotten, so it cannot be stolen from any device.
      const userKeys = keyPairFrom(env.random(SEED_BYTES))
      const user = {
        id: userKeys.publicKey as UserId,
        name: this.isServer ? 'Team Server' : usable(names.userName, 'user'),
      }
      const chain = [endorse(userKeys, user, this.device)]
      const name = names.name ?? usable(names.defaultName, 'device')
      if (this.isServer) secrets.put('kind', 'server')
      secrets.put('device', this.seed.toString('hex'))
      this.certificates.put(
        this.device,
        signCertificate(this.keys, { user, chain, name, revision: 0, dormant: false }),
      )
    })
  }

  get certificate(): Certificate {
    return must(this.certificates.get(this.device), 'a device has its own certificate')
  }

  get user(): User {
    return this.certificate.user
  }

  reissue(changes: Partial<Pick<Certificate, 'name' | 'user' | 'chain'>>): void {
    const { user, chain, name, revision } = { ...this.certificate, ...changes }
    this.save(signCertificate(this.keys, { user, chain, name, revision: revision + 1, dormant: false }))
  }

  certificateOf(device: DeviceId): Certificate | undefined {
    return this.certificates.get(device)
  }

  nameOf(device: DeviceId): string {
    return this.certificateOf(device)?.name ?? device.slice(0, 8)
  }

  /** The certificates of all other devices. */
  others(): Certificate[] {
    return [...scan(this.certificates)]
      .filter(([device]) => device !== this.device)
      .map(([, certificate]) => certificate)
  }

  /** Keeps another device's certificate, unless a later revision is known. The caller has checked it. */
  learn(certificate: Certificate): void {
    const known = this.certificateOf(deviceOf(certificate))
    if (deviceOf(certificate) !== this.device && (!known || known.revision < certificate.revision))
      this.save(certificate)
  }

  private save(certificate: Certificate): void {
    this.certificates.put(deviceOf(certificate), certificate)
    this.context.database.afterCommit(() => this.certificatesChanged.emit())
  }
}

/** For values with a `certificate`, which is stored under its earlier name, `card`. */
export function certificateLayout<Value extends { readonly certificate: Certificate }>(): Layout<Value> {
  return {
    pack: ({ certificate, ...rest }) => ({ card: certificate, ...rest }),
    unpack(packed) {
      const { card, ...rest } = packed as { card: Certificate }
      return { certificate: card, ...rest } as Value
    },
  }
}

function usable(label: string, fallback: string): string {
  return isValidLabel(label) ? label : fallback
}
