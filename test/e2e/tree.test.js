import { fileURLToPath } from 'node:url'
import t from 'tap'
import { cluster, fingerprint, settle } from './harness.js'

const PACKAGES = fileURLToPath(new URL('../../node_modules/', import.meta.url))

t.test('a real tree copied into one mount is the same in the other, and after both restart', async (t) => {
  const { sandbox, a, b } = await cluster(t, ['a', 'b'], { linked: true })
  const source = sandbox.path('source')
  await a.sh(
    `mkdir "$2" && cd "$2"
    cp -a "$1"/{@typescript-eslint,eslint,.bin} .
    touch -d '2001-02-03 04:05:06.123456789' old && chmod 400 old
    mkdir -m 700 private empty && echo latin-1 > private/$'caf\\xe9'
    rsync -a "$2/" "$MOUNT/tree/"`,
    PACKAGES,
    source,
  )
  const expected = await fingerprint(a, source)
  t.ok(expected.match(/ file /g).length > 1500, 'the tree is large')
  t.match(expected, / -> /)

  await settle(a, b)
  t.equal(await fingerprint(a, 'tree'), expected)
  t.equal(await fingerprint(b, 'tree'), expected)

  await Promise.all([a.unmount(), b.unmount()])
  await b.mount()
  t.equal(await fingerprint(b, 'tree'), expected, 'with no peer to ask')
  await a.mount()
  await settle(a, b)
  t.equal(await fingerprint(a, 'tree'), expected)
  t.equal(await b.sh('rsync -an --itemize-changes --delete "$1/" tree/', source), '', 'folder times too')
})
