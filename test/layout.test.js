import { existsSync } from 'node:fs'
import { dirname } from 'node:path'
import t from 'tap'
import { allTests, quickTests } from '../scripts/quick-tests.js'

/** Folders whose tests cross every layer. */
const CROSSING = /^test(\/(e2e|posix|sim|stories))?$/
/** Folders in which every test needs a daemon. */
const NEED_DAEMONS = ['test/app/web', 'test/e2e', 'test/posix']

const foldersOf = (files) => [...new Set(files.map((file) => dirname(file)))]

t.test('the folders of test/ mirror those of lib/', async (t) => {
  const isLayer = (folder) => existsSync(new URL(folder.replace('test', '../lib'), import.meta.url))
  // A layer's tests may be grouped in folders of their own.
  const inLib = (folder) =>
    isLayer(folder) || (!/^test(\/features)?$/.test(dirname(folder)) && isLayer(dirname(folder)))
  t.strictSame(
    foldersOf(allTests()).filter((folder) => !CROSSING.test(folder) && !inLib(folder)),
    [],
  )
})

t.test('the quick run reaches every folder, and starts daemons in one file', async (t) => {
  const quick = quickTests()
  const left = foldersOf(allTests()).filter((folder) => !foldersOf(quick).includes(folder))
  t.strictSame(
    left.filter((folder) => !NEED_DAEMONS.includes(folder)),
    [],
  )
  t.equal(quick.filter((file) => file.startsWith('test/e2e/')).length, 1)
  t.ok(quick.includes('test/stories/simulated.test.js'))
  t.notOk(quick.includes('test/stories/real.test.js'))
})
