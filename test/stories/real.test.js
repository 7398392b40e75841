import t from 'tap'
import { cluster } from '../e2e/harness.js'
import * as concurrent from './concurrent.js'
import * as conflicts from './conflicts.js'
import * as lastCopies from './last-copies.js'
import * as localOnly from './local-only.js'
import { runOnRealDevices } from './real-devices.js'
import * as saves from './saves.js'

t.test('two devices', async (t) => {
  const { a, b } = await cluster(t, ['a', 'b'], { linked: true })
  // The groups take turns, because a command such as `wait` in one story would hurry the saves of another.
  for (const [name, { stories, realOnly }] of Object.entries({ concurrent, saves, localOnly, lastCopies }))
    await t.test(name, (t) => runOnRealDevices(t, [a, b], { ...stories, ...realOnly }))
})

t.test('four devices', async (t) => {
  const { a, b, c, d } = await cluster(t, ['a', 'b', 'c', 'd'], { linked: true })
  await t.test('conflicts', (t) => runOnRealDevices(t, [a, b, c, d], conflicts.stories))

  await t.test('afterwards the devices show one version and one history graph', async (t) => {
    const version = async (device) => (await device.json('status')).stores[0].version
    const graph = async (device) => (await device.json('log')).sort((x, y) => (x.id < y.id ? -1 : 1))
    const [before, commits] = [await version(a), await graph(a)]
    for (const device of [b, c]) {
      t.equal(await version(device), before)
      t.strictSame(await graph(device), commits)
    }

    const ids = new Set(commits.map(({ id }) => id))
    t.ok(
      commits.every(({ parents }) => parents.every((parent) => ids.has(parent))),
      'every parent is listed',
    )
    t.ok(
      commits.some(({ parents }) => parents.length > 1),
      'concurrent lines of work join',
    )
    t.strictSame([...new Set(commits.map(({ device }) => device))].sort(), ['a', 'b', 'c', 'd'])

    await a.sh('echo more > file; bbfs wait')
    t.not(await version(a), before, 'a change makes a new version')
  })

  await d.unmount()
  await runOnRealDevices(t, [a, b, c], {
    'three clashing files get the same names, though two devices meet first': concurrent.clashOfThree,
  })
})
