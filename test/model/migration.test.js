import assert from 'node:assert/strict'
import fc from 'fast-check'
import t from 'tap'
import { ROOT } from '../../dist/model/ids.js'
import { firstPlacesOfMigrations } from '../../dist/model/migration.js'
import { dotsOf, hasSeen } from '../../dist/model/register.js'
import { Scene, shows, STORES, USERS } from './migration-scene.js'

const moved = (only) => new Scene().move('ann', 'S', 'T', only)
const lateEdit = (only) => moved(only).edit('bob', 'S')
const race = (kind) => new Scene(kind).move('ann', 'S', 'T').move('bob', 'S', 'U')
const privateRace = () => moved().move('me', 'S', 'P')
const anotherId = { ids: ['2'.repeat(32)] }

/** Each case has a scene, and what is decided for each copy that is not simply done. */
const CASES = {
  'a plain move (Figure 7)': [moved(), {}],
  'an edit in the source (Figure 8)': [lateEdit(), { S: 'give way T', T: 'wait' }],
  'an edit before the arrival has come': [lateEdit('S'), { S: 'wait' }],
  'an edit whose bytes are not here': [lateEdit().given('S', { lacksBytes: true }), { S: 'wait', T: 'wait' }],
  'an edit, on a device that may not write in the target': [
    lateEdit().mayWrite('me', 'PS'),
    { S: 'wait', T: 'wait' },
  ],
  'an edit, after the mover has lost the target': [lateEdit().mayWrite('ann', 'S'), { S: 'wait', T: 'wait' }],
  'an edit, while the target is being pulled': [
    lateEdit().given('T', { isPulling: true }),
    { S: 'wait', T: 'wait' },
  ],
  'an edit, after the user has left the target': [
    lateEdit().given('T', { isLeft: true }),
    { S: 'wait', T: 'wait' },
  ],
  'an edit, where the move was made for another id': [
    lateEdit().given('T', anotherId),
    { S: 'wait', T: 'wait' },
  ],
  'a private edit whose bytes are on another device of the user': [
    new Scene()
      .move('me', 'S', 'P')
      .meet()
      .move('me', 'P', 'T')
      .edit('bob', 'P')
      .given('P', { lacksBytes: true }),
    { P: 'give way T', T: 'wait' },
  ],
  'a new mode in the source': [moved().chmod('bob', 'S'), { S: 'send attributes T' }],
  'a new mode, on a device that may not write in the target': [
    moved().chmod('bob', 'S').mayWrite('me', 'PS'),
    {},
  ],
  'only the arrival of a file has come': [moved('T'), { S: 'give way T', T: 'wait' }],
  'only the arrival has come, and has the versions whose bytes are not here': [
    moved('T').given('S', { lacksBytes: true }),
    { S: 'give way T', T: 'wait' },
  ],
  'only the arrival of a folder has come': [
    new Scene('folder').move('ann', 'S', 'T', 'T'),
    { S: 'wait', T: 'wait' },
  ],
  'a new entry in a folder that was shared': [
    new Scene('folder')
      .move('ann', 'S', 'T', 'S')
      .given('S', { shows: true })
      .given('T', { ids: [ROOT, new Scene('folder').id] }),
    { S: 'give way T' },
  ],
  'a move back of which only the leaving has come': [
    lateEdit().move('ann', 'T', 'S', 'T'),
    { S: 'give way T', T: 'wait' },
  ],
  'two moves at once': [race(), { T: 'give way U', U: 'wait' }],
  'only the arrivals of two moves have come': [
    moved('T').move('bob', 'S', 'U', 'U'),
    { S: 'give way U', T: 'give way U', U: 'wait' },
  ],
  'two moves of a folder at once': [race('folder'), { T: 'give way U', U: 'wait' }],
  'two moves at once, whose winner may not write where the loser went': [
    race().mayWrite('bob', 'SU'),
    { T: 'give way U', U: 'wait' },
  ],
  'a move that loses to one out and back': [
    moved().move('bob', 'S', 'U').move('bob', 'U', 'S').mayWrite('bob', 'SU'),
    { S: 'wait', T: 'give way S' },
  ],
  'an edit and a move, by someone who has missed a move out, back and out again': [
    new Scene()
      .move('me', 'S', 'T')
      .move('me', 'T', 'S')
      .move('me', 'S', 'P')
      .edit('bob', 'S')
      .move('bob', 'S', 'T'),
    { P: 'wait', S: 'give way P', T: 'give way S' },
  ],
  'a file that is put back by someone who may not write where it went': [
    race().meet().move('bob', 'U', 'S').mayWrite('bob', 'SU'),
    { S: 'wait', T: 'wait' },
  ],
  'a file that is put back by someone who may write where it went': [
    race().meet().move('bob', 'U', 'S'),
    { S: 'wait', T: 'give way S' },
  ],
  "a private move that meets someone else's": [privateRace(), { P: 'outrank T', T: 'wait' }],
  'a private move that meets two in a row': [privateRace().move('ann', 'T', 'U'), { P: 'wait', U: 'wait' }],
  'an arrival that is claimed by someone who knows only the id': [
    new Scene().forge('bob', 'T'),
    { S: 'wait', T: 'wait' },
  ],
  'a folder that two devices shared while apart': [
    race().given('T', { isSharedTwice: true }).given('U', { isSharedTwice: true }),
    {},
  ],
}

for (const [name, [scene, expected]] of Object.entries(CASES)) {
  t.test(name, async (t) => {
    const decisions = STORES.map((store) => {
      const { type, to, contender } = scene.decide(store)
      return [store, [type, to ?? contender].join(' ').trim()]
    })
    t.strictSame(Object.fromEntries(decisions.filter(([, decision]) => decision !== 'done')), expected)
  })
}

t.test(
  'a device that has only the source has nothing to do, unless an edit keeps the file there',
  async (t) => {
    t.equal(moved().decide('S', []).type, 'done')
    t.equal(lateEdit().decide('S', []).type, 'wait')
  },
)

t.test('a place that repeats a migration does not count as having made it', async (t) => {
  const place = (dot, follows, count) => ({
    type: 'place',
    version: { dot, follows, value: { journey: count && { count, store: 'T' } } },
  })
  const history = [place('a', []), place('b', ['a'], 1), place('c', ['b'], 1), place('d', ['c'], 2)]
  t.strictSame(
    firstPlacesOfMigrations(history).map(({ version }) => version.dot),
    ['b', 'd'],
  )
})

const store = fc.constantFrom(...STORES)
const rarely = fc.nat(9).map((number) => number === 0)
const step = fc.record({
  verb: fc.constantFrom('move', 'move', 'move', 'edit', 'edit', 'chmod', 'meet'),
  user: fc.constantFrom(...USERS),
  choice: fc.nat(11),
  to: store,
  half: fc.nat(7),
})
const steps = fc.array(step, { minLength: 2, maxLength: 8 })
const shares = fc.oneof(fc.constant(['S', 'T', 'U']), fc.subarray(['S', 'T', 'U']))
const facts = fc.record({ lacksBytes: rarely, isPulling: rarely, isLeft: rarely })

function play(steps, { halves }) {
  const scene = new Scene()
  for (const { verb, user, choice, to, half } of steps) {
    const seen = scene.rights[user].filter((store) => scene.sees(user, store))
    const from = seen[choice % seen.length]
    if (!from) continue
    if (verb !== 'move') scene[verb](user, from)
    else if (from !== to && scene.rights[user].includes(to))
      scene.move(user, from, to, halves ? [from, to][half] : undefined)
  }
  return scene
}

/** Moves and edits by users who seldom meet, after which rights change and anything may be in the way. */
const anyScene = fc
  .tuple(steps, fc.tuple(shares, shares, shares), fc.tuple(facts, facts, facts, facts))
  .map(([steps, [me, ann, bob], facts]) => {
    const scene = play(steps, { halves: true })
      .mayWrite('me', ['P', ...me])
      .mayWrite('ann', ann)
      .mayWrite('bob', bob)
    for (const [index, store] of STORES.entries()) scene.given(store, facts[index])
    return scene
  })
const anyOrder = fc.shuffledSubarray(STORES, { minLength: STORES.length })

const runs = { numRuns: Number(process.env.MIGRATION_RUNS ?? 1000), seed: 1 }

function holds(name, ...property) {
  t.test(name, async (t) => t.doesNotThrow(() => fc.assert(fc.property(...property), runs)))
}

function settle(scene, order) {
  for (let round = 0; round < 10; round++)
    if (!order.filter((store) => scene.apply(store, scene.decide(store))).length) return
  assert.fail('there is always more to do')
}

const showing = (scene) => STORES.filter((store) => shows(scene.states[store]))
const versionsIn = (scene, store) => dotsOf(scene.states[store].body?.heads)

holds('the decision does not depend on the order of the copies', anyScene, anyOrder, (scene, order) => {
  for (const store of STORES) assert.deepEqual(scene.decide(store, order), scene.decide(store))
})

holds('a copy gives way only if the survivor can be given every version that it lacks', anyScene, (scene) => {
  for (const store of STORES) {
    const { type, to } = scene.decide(store)
    if (type !== 'give way') continue
    const [copy, survivor] = [scene.copyIn(store), scene.copyIn(to)]
    assert.ok(copy.isWritable && survivor.isWritable && !survivor.isLeft)
    assert.ok(copy.isPrivate || copy.lacking.every((dot) => hasSeen(survivor.state.body, dot)))
    assert.notEqual(scene.decide(to).to, store, 'two copies give way to each other')
  }
})

holds(
  'obeying ends, and every version that showed still shows or was replaced',
  anyScene,
  anyOrder,
  (scene, order) => {
    const before = showing(scene).flatMap((store) => versionsIn(scene, store))
    settle(scene, order)
    // A store that has sent the object on, by a move whose arrival has not come, accounts for the versions that it sent.
    const holders = STORES.filter((store) => shows(scene.states[store]) || scene.isAwaitedFrom(store))
    for (const dot of before)
      assert.ok(
        holders.some((store) => hasSeen(scene.states[store].body, dot)),
        `${dot} is lost`,
      )
  },
)

holds('nothing is written if no mover may write anywhere any more', anyScene, (scene) => {
  for (const store of STORES)
    scene.given(store, {
      claims: scene.copyIn(store).claims.map((claim) => ({ ...claim, moverMayWriteIn: [] })),
    })
  for (const store of STORES) assert.match(scene.decide(store).type, /^(done|wait)$/)
})

holds("nobody else's move takes a file out of the user's own store", anyScene, (scene) => {
  const { type, to, migration } = scene.decide('P')
  if (type === 'give way') assert.ok(scene.moversOf(migration).includes('me'), `it goes to ${to}`)
})

holds(
  'with all rights and bytes, one copy remains, and it has every version',
  steps,
  anyOrder,
  (steps, order) => {
    const scene = play(steps, { halves: false })
    const before = showing(scene).flatMap((store) => versionsIn(scene, store))
    for (const user of USERS) scene.mayWrite(user, STORES)
    settle(scene, order)
    const [survivor, ...others] = showing(scene)
    assert.deepEqual(others, [])
    for (const dot of before) assert.ok(hasSeen(scene.states[survivor].body, dot))
  },
)
