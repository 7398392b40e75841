// Slow, so `scripts/test --quick` leaves it out.
import fc from 'fast-check'
import { isDeepStrictEqual } from 'node:util'
import t from 'tap'
import { EMPTY } from '../../dist/model/content.js'
import { ROOT, TRASH, withKind } from '../../dist/model/ids.js'
import { joinStates } from '../../dist/model/object.js'
import { stateOf } from '../../dist/model/records.js'
import { storeVersion } from '../../dist/model/store-version.js'
import { makeDot } from '../../dist/model/version-vector.js'
import { checkTree } from '../sim/checks.js'
import { World } from '../sim/world.js'

const idOf = (kind) => fc.integer({ min: 1, max: 5 }).map((digit) => withKind(String(digit).repeat(32), kind))
const dot = fc
  .tuple(fc.constantFrom(...'abcdef'), fc.integer({ min: 1, max: 3 }))
  .map(([lane, tick]) => makeDot(lane.repeat(16), tick))
const dots = fc.array(dot, { maxLength: 2 })
const position = fc.record({
  parent: fc.oneof(fc.constant(ROOT), idOf('folder')),
  name: fc.constantFrom('x', 'y'),
})
const place = fc
  .tuple(position, position, fc.nat(2), fc.boolean(), fc.option(dots, { freq: 2 }))
  .map(([at, from, moves, born, seen]) =>
    seen ? { parent: TRASH, name: 'deleted', from: at, moves, born, seen } : { ...at, from, moves, born },
  )
const body = fc.bigInt(0n, 2n).map((mtime) => ({ content: EMPTY, mtime }))

/** Any records at all, even such as no honest device would write together. */
function recordOf(type, object, value) {
  const version = fc.record({
    dot,
    follows: dots,
    device: fc.constant('d'.repeat(64)),
    time: fc.constant(0),
    value,
  })
  return fc.record({ type: fc.constant(type), object, version }).map((record) => structuredClone(record))
}
const aliasOf = (kind) =>
  fc
    .tuple(idOf(kind), idOf(kind))
    .filter(([a, b]) => a < b)
    .map(([object, target]) => ({ type: 'alias', object, target }))
const versionRecord = fc.oneof(
  recordOf('place', idOf('folder'), place),
  recordOf('place', idOf('file'), place),
  recordOf('body', idOf('file'), body),
  recordOf('mode', idOf('file'), fc.nat(2)),
)
const record = fc.oneof({ arbitrary: versionRecord, weight: 8 }, aliasOf('folder'), aliasOf('file'))
const state = fc
  .array(versionRecord, { maxLength: 6 })
  .map((records) => records.map(stateOf).reduce(joinStates, {}))

function holds(t, name, property, numRuns) {
  t.test(name, async (t) => {
    await t.resolves(Promise.resolve().then(() => fc.assert(property, { numRuns, seed: 1 })))
  })
}

const same = isDeepStrictEqual
holds(
  t,
  'joining states is commutative',
  fc.property(state, state, (a, b) => same(joinStates(a, b), joinStates(b, a))),
  1000,
)
holds(
  t,
  'joining states is associative',
  fc.property(state, state, state, (a, b, c) =>
    same(joinStates(joinStates(a, b), c), joinStates(a, joinStates(b, c))),
  ),
  1000,
)
holds(
  t,
  'joining states is idempotent',
  fc.property(state, (a) => same(joinStates(a, a), a)),
  1000,
)

/** The tree and the version after applying batches of records to a new device. */
async function outcomeOf(batches) {
  const machine = await new World(1).add('a')
  const { database, tree, objects, stores } = machine.replica
  for (const batch of batches) database.transact(() => tree.apply(stores.root.number, batch))
  const rows = [...objects.all()]
  // A record may name a parent that none describes. Such objects wait out of sight, so only whole trees are checked.
  if (rows.every((row) => !row.slot || [...objects.lineage(row)].at(-1).id === ROOT)) checkTree(machine)
  return {
    version: machine.replica.version(stores.root),
    rows: rows.map(({ id, state, aliases, slot }) => ({ id, state, aliases, slot })),
  }
}

const batches = fc.array(fc.array(record, { maxLength: 5 }), { minLength: 1, maxLength: 8 })
const reordered = batches.chain((all) =>
  fc.tuple(fc.constant(all), fc.shuffledSubarray(all.flat(), { minLength: all.flat().length })),
)
holds(
  t,
  'the tree and its version depend on the records alone, not on their order, grouping or repetition',
  fc.asyncProperty(reordered, async ([all, shuffled]) => {
    const expected = await outcomeOf(all)
    const others = [shuffled.map((one) => [one]), [shuffled], [...all, ...all.toReversed()]]
    for (const other of others) if (!same(await outcomeOf(other), expected)) return false
    return true
  }),
  400,
)

t.test('a version names its heads in any order', async (t) => {
  t.equal(storeVersion(['a', 'b'], 1n), storeVersion(['b', 'a'], 1n))
  t.not(storeVersion(['a'], 1n), storeVersion(['b'], 1n))
  t.not(storeVersion(['a'], 1n), storeVersion(['a'], 2n))
})
