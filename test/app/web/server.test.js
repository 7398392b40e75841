import { spawnSync } from 'node:child_process'
import { once } from 'node:events'
import { readFileSync, writeFileSync } from 'node:fs'
import { request } from 'node:http'
import { text } from 'node:stream/consumers'
import t from 'tap'
import { BBFS, finish } from '../../../scripts/sandbox.js'
import { cluster, until } from '../../e2e/harness.js'

const { laptop, sandbox } = await cluster(t, ['laptop'])
const { port, pathname: base } = new URL((await laptop.json('ui', '--no-open')).url)
const token = base.replaceAll('/', '')

/** Unlike fetch, it sends the path and the headers as they are given. */
async function send(path, headers = {}, body) {
  const method = body === undefined ? 'GET' : 'POST'
  const [response] = await once(
    request({ host: '127.0.0.1', port, path, method, headers }).end(body),
    'response',
  )
  return { status: response.statusCode, headers: response.headers, body: await text(response) }
}

function call(method, args, headers) {
  return send(
    `${base}api/${method}`,
    { 'content-type': 'application/json', ...headers },
    JSON.stringify(args),
  )
}

t.test('it listens on 127.0.0.1 alone', (t) => {
  const { stdout } = spawnSync('ss', ['-Hltn', `sport = :${port}`], { encoding: 'utf8' })
  t.same(
    stdout
      .trim()
      .split('\n')
      .map((line) => line.split(/\s+/)[3]),
    [`127.0.0.1:${port}`],
  )
  t.end()
})

t.test('a request without the token is refused', async (t) => {
  t.equal((await send(base)).status, 200)
  for (const path of [
    '/',
    '/changes',
    '/static/theme.css',
    `/${'x'.repeat(token.length)}/`,
    `${base.slice(0, -2)}/`,
  ]) {
    t.match(await send(path), { status: 401, body: /bbfs ui/ })
  }
  t.equal((await send('/api/status', { 'content-type': 'application/json' }, '{}')).status, 401)
})

t.test('a foreign Host or Origin is refused, even with the token', async (t) => {
  for (const host of [`example.invalid:${port}`, '127.0.0.1'])
    t.equal((await send(base, { host })).status, 403)
  for (const origin of ['http://example.invalid', 'http://127.0.0.1:1', 'null']) {
    t.equal((await call('pause', {}, { origin })).status, 403)
  }
  t.equal((await laptop.json('status')).paused, false)
  t.equal((await call('status', {}, { origin: `http://127.0.0.1:${port}` })).status, 200)
})

t.test('malformed calls are refused, and only the page’s own methods and files are served', async (t) => {
  for (const args of [
    {},
    null,
    { path: 'a' },
    { path: ['..'] },
    { path: ['a/b'] },
    { path: ['a'], force: true },
  ]) {
    t.equal((await call('expel', args)).status, 400, JSON.stringify(args))
  }
  for (const method of ['unmount', 'config', 'constructor']) t.equal((await call(method, {})).status, 404)
  t.equal((await call('list', { path: [], filter: 'x'.repeat(100_000) })).status, 413)
  t.equal((await call('pause', {}, { 'content-type': 'text/plain' })).status, 415)
  t.equal((await send(`${base}api/pause`)).status, 405)
  for (const route of [
    'web/authenticator.js',
    'app/web/page/../authenticator.js',
    'diff/../libcjs/index.js',
    'static/%2e%2e/authenticator.js',
  ]) {
    t.equal((await send(base + route)).status, 404, route)
  }
})

t.test('a version is sent whole, as text or a download and never as a document', async (t) => {
  await laptop.sh('seq 400000 > long.html; head -c 99 /dev/zero > binary.html')
  const get = async (name) => {
    const [{ version }] = await laptop.json('history', laptop.path(name))
    return send(`${base}content/${version}/${name}`)
  }
  const { headers, body } = await get('long.html')
  t.ok(body === (await laptop.sh('cat long.html')))
  t.match(headers, {
    'content-type': /^text\/plain/,
    'content-security-policy': /^sandbox/,
    'x-content-type-options': 'nosniff',
    'referrer-policy': 'no-referrer',
  })
  t.equal((await get('binary.html')).headers['content-disposition'], 'attachment')
})

t.test('the browser is started with a ticket that works once, and for this user only', async (t) => {
  const [opener, given] = [sandbox.path('browser'), sandbox.path('address')]
  writeFileSync(opener, `#!/bin/sh\necho "$1" > '${given}'\n`, { mode: 0o755 })
  const command = [process.execPath, BBFS, 'ui', laptop.path('a b'), '--view', 'history']
  await finish(sandbox.spawn(command, { BBFS_HOME: laptop.home, BROWSER: opener }))
  const { href, pathname: ticket, hash } = new URL(await until(() => readFileSync(given, 'utf8')))
  t.notMatch(href, token)
  t.equal(hash, '#/history/a%20b')
  if (process.getuid() === 0) {
    const script = `exec 3<>/dev/tcp/127.0.0.1/$1
      printf 'GET %s HTTP/1.1\\r\\nHost: 127.0.0.1:%s\\r\\n\\r\\n' "$2" "$1" >&3; head -1 <&3`
    const options = { uid: 65534, cwd: '/', encoding: 'utf8', timeout: 20_000 }
    t.match(spawnSync('bash', ['-c', script, 'sh', port, ticket], options).stdout, ' 401 ')
  }
  t.match(await send(ticket), { status: 303, headers: { location: base } })
  t.equal((await send(ticket)).status, 401)
  t.notMatch(laptop.log, token)
})

t.test('with no browser to start, the address is still printed', async (t) => {
  const env = { BBFS_HOME: laptop.home, BROWSER: sandbox.path('missing') }
  const result = await finish(sandbox.spawn([process.execPath, BBFS, 'ui'], env))
  t.match(result, { code: 0, stdout: base, stderr: /Could not start a browser/ })
})
