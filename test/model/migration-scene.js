/** One object in a few stores, with no devices or disks: enough to give `decideMigration` its facts and obey it. */
import { ROOT, withKind } from '../../dist/model/ids.js'
import { decideMigration } from '../../dist/model/migration.js'
import { joinStates } from '../../dist/model/object.js'
import {
  compareMigrations,
  emigrantPlace,
  hasUnseenContent,
  isTrashed,
  migrationOf,
  winningPlace,
} from '../../dist/model/places.js'
import { dotsOf, registerOf } from '../../dist/model/register.js'
import { makeDot } from '../../dist/model/version-vector.js'

/** P is the private store of the user `me`, whose device decides. Of moves with one count, the last letter wins. */
export const STORES = ['P', 'S', 'T', 'U']
export const USERS = ['me', 'ann', 'bob']

const AT = { parent: ROOT, name: 'f' }

export function shows(state) {
  const place = winningPlace(state)?.value
  return !!place && (!isTrashed(place) || hasUnseenContent(state))
}

/** The object begins in S. Each user acts on what they have heard, and the deciding device hears everything. */
export class Scene {
  states = Object.fromEntries(STORES.map((store) => [store, {}]))
  rights = { me: [...STORES], ann: ['S', 'T', 'U'], bob: ['S', 'T', 'U'] }
  /** By store: facts that differ from the usual. */
  facts = {}
  #claims = []
  #views = {}
  #ticks = 0

  constructor(kind = 'file') {
    this.id = withKind('1'.repeat(32), kind)
    this.meet()
    this.#write('ann', 'S', 'place', { ...AT, moves: 0, born: true })
    this.chmod('ann', 'S')
    if (kind === 'file') this.edit('ann', 'S')
    this.meet()
  }

  meet() {
    for (const user of USERS) this.#views[user] = { ...this.states }
    return this
  }

  sees(user, store) {
    return shows(this.#views[user][store])
  }

  edit(user, store) {
    return this.#write(user, store, 'body', {})
  }

  chmod(user, store) {
    return this.#write(user, store, 'mode', 0o600)
  }

  /** With `only`, just that store's half of the move has come. */
  move(user, from, to, only) {
    const migration = this.#nextMigration(user, from, to)
    if (only !== from) {
      this.#join(user, to, { ...this.#views[user][from], place: undefined })
      this.#place(user, to, { ...AT, moves: 0, born: false, journey: migration })
    }
    if (only !== to) this.#leave(user, from, migration)
    return this
  }

  /** Someone who knows only the id says that they have moved the object into `store`. */
  forge(user, store) {
    return this.#place(user, store, { ...AT, moves: 0, born: false, journey: { count: 9, store } })
  }

  moversOf(migration) {
    return this.#claims
      .filter((claim) => !compareMigrations(claim.migration, migration))
      .map(({ user }) => user)
  }

  /** Whether the store has sent the object away, and the arrival has not come. */
  isAwaitedFrom(store) {
    const migration = migrationOf(this.states[store])
    return !!migration && compareMigrations(migrationOf(this.states[migration.store]), migration) < 0
  }

  mayWrite(user, stores) {
    this.rights[user] = [...stores]
    return this
  }

  given(store, facts) {
    this.facts[store] = { ...this.facts[store], ...facts }
    return this
  }

  copyIn(store) {
    const state = this.states[store]
    const { lacksBytes, ...facts } = this.facts[store] ?? {}
    return {
      store,
      ids: [this.id],
      state,
      shows: shows(state),
      lacking: lacksBytes && shows(state) ? dotsOf(state.body?.heads) : [],
      claims: this.#claims
        .filter((claim) => claim.store === store)
        .map(({ migration, user }) => ({ migration, object: this.id, moverMayWriteIn: this.rights[user] })),
      isPrivate: store === 'P',
      isWritable: this.rights.me.includes(store),
      isPulling: false,
      isLeft: false,
      isSharedTwice: false,
      ...facts,
    }
  }

  decide(store, stores = STORES) {
    const others = stores.filter((other) => other !== store).map((other) => this.copyIn(other))
    return decideMigration(this.copyIn(store), others)
  }

  /** Returns whether the action writes anything. */
  apply(store, action) {
    this.meet()
    const state = this.states[store]
    if (action.type === 'give way') {
      this.#join('me', action.to, { ...state, place: undefined })
      this.#leave('me', store, action.migration)
    } else if (action.type === 'send attributes') {
      for (const part of action.parts) this.#join('me', action.to, { [part]: state[part] })
    } else if (action.type === 'outrank') {
      const journey = this.#nextMigration('me', action.contender, store)
      this.#place('me', store, { ...winningPlace(state).value, journey })
    } else return false
    return true
  }

  #nextMigration(user, from, to) {
    const counts = [from, to].map((store) => migrationOf(this.#views[user][store])?.count ?? 0)
    return { count: Math.max(...counts) + 1, store: to }
  }

  #leave(user, store, migration) {
    const state = this.#views[user][store]
    this.#place(
      user,
      store,
      emigrantPlace(winningPlace(state).value, AT, dotsOf(state.body?.heads), migration),
    )
  }

  /** A place that only repeats the migration of the one before it is no claim. */
  #place(user, store, place) {
    const repeats = migrationOf(this.#views[user][store]) === place.journey
    if (!repeats) this.#claims.push({ store, user, migration: place.journey })
    return this.#write(user, store, 'place', place)
  }

  /** Every version has a lane of its own, so it replaces only the versions that it names. */
  #write(user, store, part, value) {
    const dot = makeDot(String(++this.#ticks).padStart(16, '0'), 1)
    const follows = dotsOf(this.#views[user][store][part]?.heads)
    return this.#join(user, store, { [part]: registerOf({ dot, follows, device: user, time: 0, value }) })
  }

  #join(user, store, state) {
    for (const states of [this.states, this.#views[user]]) states[store] = joinStates(states[store], state)
    return this
  }
}
