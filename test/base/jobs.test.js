import t from 'tap'
import { sleep } from '../../dist/base/environment.js'
import { Jobs } from '../../dist/base/jobs.js'
import { pacer } from '../../dist/base/pace.js'
import { Time } from '../sim/time.js'

const failure = (code) => Object.assign(new Error(code), { code })

function rig() {
  const time = new Time()
  const clock = time.clock(0)
  const warnings = []
  const database = { transactions: 0, full: undefined, backpressure: () => database.full }
  database.transact = (change) => (database.transactions++, change())
  const jobs = new Jobs({ clock, log: { warn: (message) => warnings.push(message) } }, database)
  /** A job that takes 100 ms, notes when it began, and throws the next of `errors`. */
  const slowJob = (options, errors = []) => {
    const starts = []
    const work = async () => {
      starts.push(time.now)
      await sleep(clock, 100)
      if (errors.length > 0) throw errors.shift()
    }
    return { starts, job: jobs.add('work', work, options) }
  }
  return { time, clock, jobs, database, warnings, slowJob }
}

t.test('wakes before a run share it, and those during a run give one more, after their delay', async (t) => {
  const { time, slowJob } = rig()
  const { job, starts } = slowJob()
  job.wake(10)
  job.wake(30)
  await time.run(50)
  t.notOk(job.due)
  job.wake(500)
  job.wake(200)
  t.ok(job.due)
  await time.run(5000)
  t.strictSame(starts, [10, 310])
  t.ok(job.idle)
})

t.test(
  'drain waits for a run that began after the call, and takes the place of one that is due',
  async (t) => {
    const { time, slowJob } = rig()
    const { job, starts } = slowJob()
    job.wake(1000)
    void job.drain()
    await time.run(50)
    await time.finish(job.drain())
    t.equal(time.now, 200)
    await time.run(5000)
    t.strictSame(starts, [0, 100])
  },
)

t.test('a run can be postponed only once', async (t) => {
  const { time, slowJob } = rig()
  const { job, starts } = slowJob()
  job.wake(10)
  job.postpone(50)
  await time.run(40)
  job.postpone(50)
  await time.run(1000)
  t.strictSame(starts, [50])
})

t.test('a resumable job takes a transaction for each step, and waits for backpressure between', async (t) => {
  const { time, clock, jobs, database } = rig()
  let left = 3
  jobs.addResumable('count', () => --left > 0)
  database.full = sleep(clock, 100)
  jobs.resume()
  await time.run(99)
  t.match({ left, pending: jobs.pending }, { left: 2, pending: true })
  await time.run(1)
  t.match({ left, pending: jobs.pending }, { left: 0, pending: false })
  t.equal(database.transactions, 3)
})

t.test('work that a step finds waits for its delay, unless the job is being drained', async (t) => {
  const { time, jobs } = rig()
  const steps = []
  const job = jobs.addResumable('find work', () => {
    if (steps.push(time.now) % 2 === 1) job.wake(500)
    return false
  })
  job.wake()
  await time.run(1000)
  await time.finish(job.drain())
  t.strictSame(steps, [0, 500, 1000, 1000])
})

t.test('on a full disk a resumable job is a pending problem, is logged once, and is retried', async (t) => {
  const { time, jobs, warnings } = rig()
  let full = true
  const job = jobs.addResumable('save', () => {
    if (full) throw failure('ENOSPC')
    return false
  })
  await t.rejects(job.drain(), { code: 'ENOSPC' })
  await time.run(10_000)
  t.strictSame([jobs.problems, jobs.pending, warnings], [['Cannot save: ENOSPC'], true, ['cannot save']])
  full = false
  await time.run(2000)
  t.strictSame([jobs.problems, jobs.pending], [[], false])
})

t.test(
  'without retryMs, a job is run again after a shortage, and rests after any other failure',
  async (t) => {
    const { time, jobs, slowJob } = rig()
    const { job, starts } = slowJob({}, [failure('EMFILE'), failure('EIO')])
    job.wake()
    await time.run(60_000)
    t.strictSame([starts, jobs.problems], [[0, 2100], []])
  },
)

t.test('only awaited jobs and stated conditions make the runner pending', async (t) => {
  const { time, jobs, slowJob } = rig()
  slowJob().job.wake(5000)
  jobs.timers().once('timer', 5000)
  t.notOk(jobs.pending)
  slowJob({ awaited: true }).job.wake(10)
  await time.run(109)
  t.ok(jobs.pending)
  await time.run(1)
  t.notOk(jobs.pending)
  jobs.waitFor(() => true)
  t.ok(jobs.pending)
})

t.test('a timer runs once for its name, can be restarted, and is retried after a shortage', async (t) => {
  const { time, jobs } = rig()
  const [timers, fired, errors] = [jobs.timers(), [], [failure('ENOMEM')]]
  const note = (name) => () => fired.push(`${name} ${time.now}`)
  timers.once('a', 10, note('first'))
  timers.once('a', 5, note('ignored'))
  jobs.timers().once('a', 20, note('other set'))
  timers.once('b', 5, note('replaced'))
  timers.restart('b', 30, note('restarted'))
  timers.once('c', 40, () => {
    if (errors.length > 0) throw errors.pop()
    note('retried')()
  })
  await time.run(5000)
  t.strictSame(fired, ['first 10', 'other set 20', 'restarted 30', 'retried 2040'])
})

t.test('after stop nothing begins, and work that then fails is not logged', async (t) => {
  const { time, jobs, slowJob, warnings } = rig()
  const [running, due] = [slowJob({ retryMs: 10 }, [failure('EBADF')]), slowJob()]
  let steps = 0
  running.job.wake()
  due.job.wake(70)
  jobs.timers().once('early', 70, () => t.fail('a timer fired'))
  const endless = jobs.addResumable('go on', () => (++steps === 3 && jobs.stop(), true))
  await time.run(50)
  await time.finish(endless.drain())
  jobs.timers().once('late', 0, () => t.fail('a timer fired'))
  due.job.wake()
  await time.run(60_000)
  t.strictSame([running.starts, due.starts, steps, warnings, jobs.pending], [[0], [], 3, [], false])
})

t.test('a pacer pauses by the amount of work, and rejects once it is called off', async (t) => {
  const { time, clock } = rig()
  const caller = new AbortController()
  const pace = pacer(clock, caller.signal)
  t.equal(pace(600_000), undefined)
  const pause = pace(600_000)
  t.type(pause, Promise)
  await time.finish(pause)
  t.equal(pace(), undefined)
  caller.abort(new Error('called off'))
  await t.rejects(time.finish(pace(Infinity)), /called off/)
})
