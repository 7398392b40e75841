/** Commands that give up content say what has no other copy, and never make a readable file unreadable. */
import t from 'tap'
import { cluster, settle } from './harness.js'
import { refuses } from './users.js'

const { a, b } = await cluster(t, ['a', 'b'], { linked: true })

/** Writes a file on a as one version. */
async function save(path, text) {
  await a.sh(`printf '${text}' > ${path}`)
  await a.run('status', a.path(path))
}

t.test('evict and expel keep the old versions and deleted files that only this device has', async (t) => {
  await b.run('pause')
  await a.sh('mkdir d e')
  for (const folder of ['d', 'e']) {
    await save(`${folder}/f`, `old ${folder}`)
    await save(`${folder}/f`, 'new')
    await save(`${folder}/gone`, `deleted ${folder}`)
  }
  await a.sh('rm d/gone e/gone')
  await a.run('status', a.path('d'))
  await b.run('resume')
  await settle(a, b)
  t.match(await a.json('evict', a.path('d')), {
    presence: 'on-demand',
    kept: [
      { path: 'd/f', deleted: false, versions: 1 },
      { path: 'd/gone', deleted: true, versions: 1 },
    ],
  })
  t.match(await a.run('expel', a.path('e')), /e\/f: 1 old version.*\n.*e\/gone: deleted/)
  t.strictSame(await a.json('expel', a.path('e')), ['e'])
  for (const folder of ['d', 'e']) {
    const { version } = (await b.json('history', b.path(`${folder}/f`))).at(-1)
    t.equal(await b.run('cat', b.path(`${folder}/f`), '--version', version), `old ${folder}`)
    await b.run('restore', b.path(`${folder}/gone`))
    t.equal(await b.sh(`cat ${folder}/gone`), `deleted ${folder}`)
  }
})

t.test('a branch that is out of reach cannot be kept, and removing its device names the file', async (t) => {
  await b.run('pause')
  await save('d/f', 'from a')
  await b.sh('printf "from b" > d/f')
  await b.run('resume')
  await settle(a, b)
  await b.run('pause')
  const [{ branches }] = await a.json('conflicts')
  const { version, file } = branches.find(({ device }) => device === 'b')
  await refuses(t, a, ['resolve', a.path('d/f'), '--keep', version], /no connected device has the content/)
  t.match(await a.sh(`mv ${file} d/f 2>&1 || true`), /Input\/output error/)
  t.equal(await a.sh('cat d/f'), 'from a')
  t.match(await a.attempt('devices', 'remove', 'b'), {
    code: 0,
    stderr: /only copy of \d files:\n {2}d\/f\n/,
  })
})
