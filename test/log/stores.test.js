/** Walks every state that a store can reach, beside a model of the flags in which the database holds it. */
import assert from 'node:assert/strict'
import t from 'tap'
import { InvariantError } from '../../dist/base/assert.js'
import { decodeValue, encodeValue } from '../../dist/db/values.js'
import { Counters } from '../../dist/log/context.js'
import { storeKey } from '../../dist/log/keys.js'
import { hasArrived, hasLeft, isClearing, storeLayout, Stores } from '../../dist/log/stores.js'
import { NO_ACCESS } from '../../dist/members/access.js'
import { Rig } from '../support/rig.js'

const none = (...names) => Object.fromEntries(names.map((name) => [name, undefined]))

/** For each transition: its arguments after the store, when it is possible, and the flags that it changes. */
const TRANSITIONS = {
  caughtUp: { when: (flags) => !flags.clearing && !flags.arrived, sets: { arrived: true } },
  leave: { when: (flags, isRoot) => !isRoot && !flags.clearing && !flags.left, sets: { left: true } },
  rejoin: { when: (flags) => !flags.clearing && flags.left, sets: none('left') },
  drop: { when: (flags, isRoot) => !isRoot && !flags.clearing, sets: { clearing: 'drop' } },
  reopen: {
    when: (flags) => flags.clearing,
    sets: none('clearing', 'left', 'dismissedBy'),
  },
  remove: { when: (flags) => flags.clearing === 'drop' },
  dismiss: { args: ['a device'], when: (flags) => !flags.clearing, sets: { dismissedBy: 'a device' } },
  readmit: { when: () => true, sets: none('dismissedBy') },
}

const defined = (value) => JSON.parse(JSON.stringify(value))

function checkStoredForm(store, flags) {
  const stored = { number: store.number, id: store.id, log: store.log, access: NO_ACCESS, ...flags }
  assert.deepEqual(defined(storeLayout.pack(store)), defined(stored))
  // The model keeps a cleared flag as a key with no value, as some homes do.
  for (const value of [stored, storeLayout.pack(store)])
    assert.deepEqual(defined(storeLayout.unpack(decodeValue(encodeValue(value)))), defined(store))
  assert.deepEqual(
    [hasArrived, hasLeft, isClearing].map((predicate) => predicate(store)),
    [flags.arrived, flags.left, flags.clearing].map(Boolean),
  )
}

/** Returns the stores that were reached, one for each combination of flags. */
function explore(isRoot) {
  const { database } = new Rig()
  const stores = new Stores({ database, counters: new Counters(database) }, { user: { id: 'me' } })
  stores.open()
  return database.transact(() => {
    const reached = new Map()
    const reach = (store, flags) => {
      checkStoredForm(store, flags)
      const key = JSON.stringify(Object.entries(defined(flags)).sort())
      if (!reached.has(key)) reached.set(key, { store, flags })
    }
    reach(isRoot ? stores.root : stores.ensure('a share'), {})
    for (const { store, flags } of reached.values()) {
      const goBack = () => database.table('stores').put(storeKey(store.number), store)
      for (const [name, { args = [], when, sets }] of Object.entries(TRANSITIONS)) {
        goBack()
        const run = () => stores[name](store, ...args)
        if (!when(flags, isRoot)) assert.throws(run, InvariantError, `${name} from ${JSON.stringify(flags)}`)
        else if (sets) reach(run(), { ...flags, ...sets })
        else assert.equal((run(), stores.get(store.number)), undefined)
      }
      goBack()
      if (isRoot) reach(stores.rebind('another root'), { ...flags, ...none('arrived') })
    }
    return [...reached.values()].map(({ store }) => store)
  })
}

const statesOf = (stores) => [...new Set(stores.map(({ state }) => state.type))].sort()

t.test('a share keeps its stored form in every state, and refuses impossible transitions', async (t) => {
  t.strictSame(statesOf(explore(false)), ['dropping', 'joining', 'left', 'ready'])
})

t.test('so does the root store, which is never left or dropped', async (t) => {
  t.strictSame(statesOf(explore(true)), ['joining', 'ready'])
})
