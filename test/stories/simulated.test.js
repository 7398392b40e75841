import t from 'tap'
import * as concurrent from './concurrent.js'
import * as conflicts from './conflicts.js'
import * as lastCopies from './last-copies.js'
import * as localOnly from './local-only.js'
import * as saves from './saves.js'
import { permutations } from '../sim/scene.js'
import { simulatedScene } from './simulated-devices.js'

function run(names, stories, seeds = 1) {
  for (const [name, story] of Object.entries(stories)) {
    t.test(name, async (t) => {
      for (let seed = 1; seed <= seeds; seed++) await story(t, await simulatedScene(names, seed))
    })
  }
}

for (const { stories } of [concurrent, saves, localOnly]) run(['a', 'b'], stories)
run(['a', 'b', 'c', 'd'], conflicts.stories)
// The seed decides which device is first in the race.
run(['a', 'b'], lastCopies.stories, Number(process.env.SIMULATOR_SEEDS ?? 10))

// Only simulated devices can be given the same ids again, so only they can compare one order with another.
t.test('three clashing files get the same names in every order of merging', async (t) => {
  const trees = []
  for (const order of permutations(['a', 'b', 'c']))
    trees.push(await concurrent.clashOfThree(t, await simulatedScene(['a', 'b', 'c']), order))
  for (const tree of trees) t.strictSame(tree, trees[0])
})
