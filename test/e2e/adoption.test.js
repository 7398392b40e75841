import { closeSync, mkdirSync, openSync, readdirSync, writeFileSync, writeSync } from 'node:fs'
import t from 'tap'
import { cluster, fingerprint, mountWithTripwire, settle } from './harness.js'

const FOLDERS = 100
const FILES_EACH = 100

function fill(device) {
  for (let folder = 0; folder < FOLDERS; folder++) {
    mkdirSync(device.path(`${folder}`), { recursive: true })
    for (let file = 0; file < FILES_EACH; file++) {
      writeFileSync(device.path(`${folder}/${file}`), `file ${file} of folder ${folder}\n`)
    }
  }
}

/** Every line of every file, with its path. */
const contents = (device) => device.sh('grep -r . | sort | sha256sum; find . | wc -l')

t.test('two devices adopt the same 10,000 files', async (t) => {
  const { sandbox, a, b } = await cluster(t, ['a', 'b'], { mounted: false })
  for (const device of [a, b]) fill(device)
  const expected = await contents(a)

  await t.test('an adoption that is killed can be run again', async (t) => {
    const call = (FOLDERS * FILES_EACH) / 4
    const ends = await Promise.all([
      mountWithTripwire(
        sandbox,
        a,
        { module: 'features/import/importer.js', path: 'Importer.prototype.file', call },
        '--adopt',
      ),
      mountWithTripwire(sandbox, b, { module: 'node:fs', path: 'default.unlinkSync', call }, '--adopt'),
    ])
    for (const end of ends) t.match(end, { code: 1, stderr: /SIGKILL/ })
    t.equal(await contents(a), expected, 'killed while copying, it has touched no original')
    const left = readdirSync(b.mountpoint).length
    t.ok(left > 0 && left < FOLDERS, 'the other was killed while removing originals')
    await Promise.all([a.mount('--adopt'), b.mount('--adopt')])
    for (const device of [a, b]) {
      t.equal(await device.sh('find . -type f | wc -l'), `${FOLDERS * FILES_EACH}\n`)
    }
  })

  await t.test('once linked they have one copy and no conflicts, and sent no content', async (t) => {
    await b.linkTo(a)
    await settle(a, b)
    t.strictSame(await Promise.all([a, b].map(contents)), [expected, expected])
    const [first, second] = await Promise.all([a.json('status'), b.json('status')])
    t.equal(first.stores[0].version, second.stores[0].version)
    for (const { traffic } of [first, second]) t.equal(traffic.contentBytesReceived, 0)
    for (const device of [a, b]) t.strictSame(await device.json('conflicts'), [])
  })
})

t.test('adoption keeps modes, times, symlinks, attributes and names that are not UTF-8', async (t) => {
  const { a, b } = await cluster(t, ['a', 'b'], { mounted: false })
  mkdirSync(a.mountpoint)
  await a.sh(`mkdir -m 700 private empty
    echo script > run; chmod 751 run
    echo latin-1 > private/$'caf\\xe9'; mkdir $'\\xff\\xfe'; touch $'\\xff\\xfe/empty'
    head -c 3000000 /dev/urandom > large; truncate -s 5000000 large
    ln -s private/$'caf\\xe9' link; ln -s /nowhere dangling; ln -s private folder-link
    setfattr -n user.colour -v red run private; setfattr -n user.bytes -v 0x00ff80 large
    echo old > old; chmod 400 old; touch -d '2001-02-03 04:05:06.123456789' old private`)
  const describe = async (device) => [
    await fingerprint(device, '.'),
    await device.sh(`find . -mindepth 1 -printf '%p %T@ %l\\n' | sort | cat -v`),
    await device.sh(`getfattr -d -e hex -m '^user.(colour|bytes)' run private large`),
  ]
  const expected = await describe(a)

  await Promise.all([a.mount('--adopt'), b.mount()])
  t.strictSame(await describe(a), expected)
  await b.linkTo(a)
  await settle(a, b)
  t.strictSame(await describe(b), expected, 'on another device too')
})

t.test('adoption takes paths of any length, and leaves a file whose attributes it cannot keep', async (t) => {
  const { a } = await cluster(t, ['a'], { mounted: false })
  mkdirSync(a.mountpoint)
  const name = 'n'.repeat(255)
  await a.sh(`echo odd > odd; setfattr -n $'user.caf\\xe9' -v value odd
    for level in {1..40}; do mkdir ${name}; cd ${name}; done; echo deep > file`)
  t.match(await a.attempt('mount', a.mountpoint, '--adopt'), {
    code: 1,
    stderr: /odd has an extended attribute/,
  })
  await a.sh(`setfattr -x $'user.caf\\xe9' odd`)
  await a.mount('--adopt')
  t.equal(await a.sh(`cat odd; for level in {1..40}; do cd ${name}; done; cat file`), 'odd\ndeep\n')
})

t.test(
  'adoption refuses while a program has a file open for writing, whose later writes would be lost',
  async (t) => {
    const { a } = await cluster(t, ['a'], { mounted: false })
    mkdirSync(a.mountpoint)
    const [writer, reader] = ['w', 'r'].map((flags) => openSync(a.path('log'), flags))
    t.teardown(() => closeSync(reader))
    const stderr = new RegExp(`\\(${process.pid}\\) has .*/log open for writing`)
    t.match(await a.attempt('mount', a.mountpoint, '--adopt'), { code: 1, stderr })
    writeSync(writer, 'later')
    closeSync(writer)
    await a.mount('--adopt')
    t.equal(await a.sh('cat log'), 'later')
  },
)
