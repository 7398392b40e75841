import { once } from 'node:events'
import { statSync } from 'node:fs'
import t from 'tap'
import { ControlClient, serveControl } from '../../../dist/app/daemon/control.js'
import { Home } from '../../../dist/app/daemon/home.js'
import { MAX_LOG_BYTES, openLog } from '../../../dist/app/daemon/log-file.js'
import { UserError } from '../../../dist/base/errors.js'
import { until } from '../../support/until.js'

async function serve(t, api) {
  const home = new Home(t.testdir())
  const server = await serveControl({ home, mountpoint: '/folder', log: openLog(home), targets: () => [api] })
  const client = await ControlClient.connect(home)
  t.teardown(() => (client.close(), server.close()))
  return client
}

t.test('a call carries its arguments, its progress and its result', async (t) => {
  const client = await serve(t, {
    echo(args, call) {
      call.progress('halfway')
      return args
    },
  })
  const [args, progress] = [{ text: 'é\n'.repeat(200_000) }, []]
  t.strictSame(await client.call('echo', args, (line) => progress.push(line)), args)
  t.strictSame(progress, ['halfway'])
})

t.test('a refusal is passed on as it is, and a fault points to the log', async (t) => {
  const client = await serve(t, {
    refuse: () => Promise.reject(new UserError('No. Try this.')),
    fail: () => Promise.reject(new TypeError('oops')),
  })
  await t.rejects(client.call('refuse'), { message: /^No\. Try this\.$/ })
  await t.rejects(client.call('fail'), { message: /oops.*daemon\.log/ })
  for (const method of ['unknown', 'constructor'])
    await t.rejects(client.call(method), { message: /too old/ })
})

t.test('a call is aborted when its caller goes away', async (t) => {
  let signal
  const client = await serve(t, { wait: (_, call) => once((signal = call.signal), 'abort') })
  const failed = t.rejects(client.call('wait'))
  await until(() => signal)
  t.notOk(signal.aborted)
  client.close()
  t.ok(await until(() => signal.aborted))
  await failed
})

t.test('the log stays within its bound', async (t) => {
  const home = new Home(t.testdir())
  const log = openLog(home)
  for (let line = 0; line < 1000; line++) log.warn('x'.repeat(5000), new Error('with a stack'))
  for (const file of ['log', 'oldLog']) t.ok(statSync(home.path(file)).size <= MAX_LOG_BYTES)
})
