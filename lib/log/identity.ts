import { UserError } from '../base/errors.js'
import { Signal } from '../base/signal.js'
import { scan, type Database, type Table } from '../db/database.js'
import {
  certify,
  deviceOf,
  isValidLabel,
  MAX_LABEL_BYTES,
  signCard,
  type Card,
  type User,
} from '../members/cards.js'
import type { DeviceId, UserId } from '../model/ids.js'
import { keyPairFrom, SEED_BYTES, type KeyPair } from '../model/signatures.js'
import type { Context } from './context.js'

export interface Names {
  /** Replaces the device's present name. */
  readonly name?: string
  readonly defaultName: string
  readonly userName: string
  /** Whether it is a Team Server. A home stays what it was made as. */
  readonly server?: boolean
}

/** The seed of the device's key, as LMDB names it. */
export const DEVICE_SEED_KEY = 'secrets\0device'

/** Whether a first start has got as far as making the device's key. */
export function hasIdentity(database: Database): boolean {
  return database.table('secrets').get('device') !== undefined
}

/** This device's key and card, and the cards of all devices that it has heard of. */
export class Identity {
  /** After the transaction. */
  readonly cardsChanged = new Signal()
  readonly seed: Buffer
  readonly keys: KeyPair
  readonly device: DeviceId
  readonly isServer: boolean
  private readonly cards: Table<Card>

  constructor(
    private readonly context: Context,
    names: Names,
  ) {
    const { database, env } = context
    const secrets = database.table<string>('secrets')
    const saved = secrets.get('device')
    this.cards = database.table('cards')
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
        if (names.name !== undefined && names.name !== this.card.name) this.reissue({ name: names.name })
        return
      }
      // The user's key signs this one certificate and is forgotten, so no device can lose it.
      const userKeys = keyPairFrom(env.random(SEED_BYTES))
      const user = {
        id: userKeys.publicKey as UserId,
        name: this.isServer ? 'Team Server' : usable(names.userName, 'user'),
      }
      const chain = [certify(userKeys, user, this.device)]
      const name = names.name ?? usable(names.defaultName, 'device')
      if (this.isServer) secrets.put('kind', 'server')
      secrets.put('device', this.seed.toString('hex'))
      this.cards.put(this.device, signCard(this.keys, { user, chain, name, revision: 0, dormant: false }))
    })
  }

  get card(): Card {
    return this.cards.get(this.device) as Card
  }

  get user(): User {
    return this.card.user
  }

  reissue(changes: Partial<Pick<Card, 'name' | 'user' | 'chain'>>): void {
    const { user, chain, name, revision } = { ...this.card, ...changes }
    this.store(signCard(this.keys, { user, chain, name, revision: revision + 1, dormant: false }))
  }

  cardOf(device: DeviceId): Card | undefined {
    return this.cards.get(device)
  }

  nameOf(device: DeviceId): string {
    return this.cardOf(device)?.name ?? device.slice(0, 8)
  }

  /** The cards of all other devices. */
  others(): Card[] {
    return [...scan(this.cards)].filter(([device]) => device !== this.device).map(([, card]) => card)
  }

  /** Keeps a card that has been checked, unless a later one is known. */
  learn(card: Card): void {
    const known = this.cardOf(deviceOf(card))
    if (deviceOf(card) !== this.device && (!known || known.revision < card.revision)) this.store(card)
  }

  private store(card: Card): void {
    this.cards.put(deviceOf(card), card)
    this.context.database.afterCommit(() => this.cardsChanged.emit())
  }
}

function usable(label: string, fallback: string): string {
  return isValidLabel(label) ? label : fallback
}
