/**
 * Runs every test file, or with `--quick` those that quick-tests.js chooses, and prints TAP. The `tap` command would
 * load each file through hooks that record what it imports, which costs more than many files take to run.
 */
import t from 'tap'
import { V8_FLAGS } from '../test/sim/seed-runner.js'
import { allTests, quickTests, testsThatShareProcesses } from './quick-tests.js'

/** CI has two cores. Tests of real daemons often wait, and a third job uses that time. */
const JOBS = 3
const TIMEOUT_SECONDS = 600
/**
 * This starts first, so that the run does not end with it alone on one core. The long tests of real daemons do not:
 * they have deadlines, and the start of a CI run is crowded by the static checks.
 */
const LONGEST = 'test/sim/simulator.test.js'
/** The files of simulated devices share this many processes. */
const BATCHES = 4
/** A batch never waits, so this many other files start between two batches. */
const BATCH_SPACING = 5

/** Each job has a name, the arguments for Node, and perhaps the files of a batch. */
function plan(files) {
  const [quick, sharing] = [quickTests(), testsThatShareProcesses()]
  const batched = files.filter((file) => sharing.includes(file) && file !== LONGEST)
  const rank = (file) => (file === LONGEST ? 0 : quick.includes(file) ? 2 : 1)
  const alone = files.filter((file) => !batched.includes(file)).sort((a, b) => rank(a) - rank(b))
  const jobs = alone.map((file) => ({
    name: file,
    args: [...(sharing.includes(file) ? V8_FLAGS : []), file],
  }))
  for (let batch = 0; batch < BATCHES; batch++) {
    const job = { name: `simulated devices, batch ${batch + 1}`, args: [...V8_FLAGS, 'scripts/run-batch.js'] }
    const share = batched.filter((_, index) => index % BATCHES === batch)
    jobs.splice(JOBS + batch * (BATCH_SPACING + 1), 0, { ...job, share })
  }
  return jobs
}

const failed = []
t.jobs = JOBS
t.setTimeout(0)
t.teardown(() => failed.forEach((name) => console.log(`# failed: ${name}`)))
for (const { name, args, share } of plan(process.argv.includes('--quick') ? quickTests() : allTests())) {
  const env = { ...process.env, TAP_TIMEOUT: `${TIMEOUT_SECONDS}`, TEST_FILES: share?.join('\n') }
  const options = { buffered: true, timeout: TIMEOUT_SECONDS * 1000, env, at: null, stack: '' }
  // tap puts those hooks in NODE_OPTIONS of whatever it spawns, so `env` removes them.
  t.spawn('env', ['-u', 'NODE_OPTIONS', process.execPath, ...args], options, name).then(
    (results) => results?.ok || failed.push(name),
  )
}
