// Slow, so `scripts/test --quick` leaves it out.
import * as fs from 'node:fs'
import t from 'tap'
import { until } from '../../support/until.js'
import { serve, startPython, watch } from './harness.js'

/** From here on the server notes every call that could change data. */
function noteMutations({ fs, notes }) {
  notes.mutations = []
  for (const name of ['setAttributes', 'make', 'symlink', 'create', 'unlink', 'removeFolder', 'write']) {
    fs[name] = () => notes.mutations.push(name)
  }
}

t.test('a remote change shows at once, and an open file keeps its version', async (t) => {
  const { at, change } = await serve(t)
  t.notOk(fs.existsSync(at('a')))
  await change(({ remote }) => remote.write('a', 'first'))
  const old = fs.openSync(at('a'))
  await change(({ remote }) => remote.write('a', 'the second'))
  t.equal(fs.readFileSync(at('a'), 'utf8'), 'the second')
  t.equal(fs.readFileSync(old, 'utf8'), 'first')
  fs.closeSync(old)
  await change(({ remote }) => remote.chmod('a', 0o600))
  t.equal(fs.statSync(at('a')).mode & 0o777, 0o600)
  t.notOk(fs.existsSync(at('b')))
  await change(({ remote }) => remote.move('a', 'b'))
  t.same([fs.existsSync(at('a')), fs.existsSync(at('b'))], [false, true])
  await change(({ remote }) => remote.remove('b'))
  t.notOk(fs.existsSync(at('b')))
})

t.test('a rename does not carry a stale file past its invalidation', async (t) => {
  const { at, inServer, change } = await serve(t)
  fs.writeFileSync(at('a'), 'stale')
  await inServer(({ fs, remote }) => {
    const rename = fs.rename.bind(fs)
    fs.rename = (...args) => {
      remote.write('a', 'fresh')
      rename(...args)
    }
  })
  fs.renameSync(at('a'), at('b'))
  await change(() => undefined)
  t.equal(fs.readFileSync(at('b'), 'utf8'), 'fresh')
})

t.test('each remote change raises its inotify events and changes nothing', async (t) => {
  const { root, at, inServer, change } = await serve(t)
  fs.mkdirSync(at('d'))
  fs.writeFileSync(at('watched'), '')
  const events = await watch(t, root, ['.', 'd', 'watched'])
  await inServer(noteMutations)
  const expected = []
  for (const [run, ...raised] of [
    [({ remote }) => remote.write('d/a', '1'), 'CREATE d/a', 'CLOSE_WRITE d/a'],
    [({ remote }) => remote.write('d/a', '22'), 'MODIFY d/a', 'CLOSE_WRITE d/a'],
    [({ remote }) => remote.chmod('d/a', 0o400), 'ATTRIB d/a'],
    [({ remote }) => remote.move('d/a', 'b'), 'MOVED_FROM d/a', 'MOVED_TO b'],
    [({ remote }) => remote.remove('b'), 'DELETE b'],
    [({ remote }) => remote.mkdir('e'), 'CREATE e'],
    [({ remote }) => remote.remove('e'), 'DELETE e'],
    [({ remote }) => remote.remove('watched'), 'DELETE_SELF watched', 'DELETE watched'],
  ]) {
    await change(run)
    expected.push(...raised)
    // Looking at the names meanwhile puts them in the kernel's cache, which must not silence an event.
    await until(
      () => ['d/a', 'b', 'e'].map((path) => fs.existsSync(at(path))) && events().length >= expected.length,
    )
  }
  t.same(events(), expected)
  t.same(await inServer(({ notes }) => notes.mutations), [])
  t.same(await inServer(({ warnings }) => warnings), [])
})

t.test('a process goes on working in a folder that was moved', async (t) => {
  const { root, at, change } = await serve(t)
  fs.mkdirSync(at('old'))
  const { child, lines } = startPython(t, at('old'), `input()\nopen('made', 'w')\nprint(os.listdir())`)
  const events = await watch(t, root, ['.'])
  await change(({ remote }) => remote.move('old', 'new'))
  await until(
    () => events().includes('MOVED_TO new') && fs.readlinkSync(`/proc/${child.pid}/cwd`) === at('new'),
  )
  child.stdin.write('\n')
  await until(() => lines().length > 0)
  t.same(lines(), ["['made']"])
})

t.test('a replay does not follow a symlink out of the mount', async (t) => {
  const { root, parent, change } = await serve(t)
  const outside = `${parent}/precious`
  fs.writeFileSync(outside, 'mine')
  const before = fs.statSync(outside)
  const events = await watch(t, root, ['.'])
  await change(({ fs, remote }, parent) => {
    remote.symlink('to-folder', parent)
    remote.symlink('to-file', `${parent}/precious`)
    remote.chmod('to-file', 0o777)
    fs.listener({ type: 'replaced', at: remote.locate('to-file') })
    remote.mkdir('d')
    // As if the folder had become a symlink after its path was worked out.
    fs.pathOf = (node) => (node === 1 ? [] : ['to-folder'])
    remote.write('d/precious', '1')
    remote.write('d/precious', '2')
    remote.remove('d/precious')
    remote.write('d/new', '')
    remote.mkdir('last')
  }, parent)
  await until(() => events().includes('CREATE last'))
  t.same(fs.statSync(outside), before)
  t.same(fs.readdirSync(parent), ['mount', 'precious'])
  fs.rmSync(outside)
})

t.test('a reader never sees a mix, a gap or a ghost while changes are replayed', async (t) => {
  const { root, at, inServer, change } = await serve(t)
  const events = await watch(t, root, ['.'])
  await change(({ remote }) => remote.write('file', 'a'.repeat(5000)))
  const { lines } = startPython(
    t,
    root,
    `print('reading')
while not os.path.exists('stop'):
    data = open('file', 'rb').read()
    if len(set(data)) != 1 or len(data) != (data[0] - 96) * 5000: print('mix')
    try:
        if os.stat('flicker').st_size != 4: print('ghost')
    except FileNotFoundError: pass
print('done')`,
  )
  await until(() => lines().length > 0)
  for (let round = 0; round < 60; round++) {
    await change(({ remote }, round) => {
      remote.write('file', 'abcde'[round % 5].repeat(((round % 5) + 1) * 5000))
      if (round % 2) remote.remove('flicker')
      else remote.write('flicker', 'here')
    }, round)
    const event = round % 2 ? 'DELETE flicker' : 'CREATE flicker'
    await until(() => {
      if (fs.existsSync(at('flicker')) === Boolean(round % 2)) t.fail(`wrong in round ${round}`)
      return events().filter((seen) => seen === event).length > round >> 1
    })
  }
  await change(({ remote }) => remote.write('stop', ''))
  await until(() => lines().includes('done'))
  t.same(lines(), ['reading', 'done'])
  t.same(await inServer(({ fs }) => [...fs.nodes.values()].filter((node) => node.references < 0)), [])
})

t.test('10,000 changes are all seen, and their events are thinned', async (t) => {
  const { root, at, change } = await serve(t)
  const names = Array.from({ length: 10_000 }, (_, index) => `f${index}`)
  t.notOk(names.some((name) => fs.existsSync(at(name))))
  const events = await watch(t, root, ['.'])
  await change(({ remote }, names) => names.forEach((name) => remote.write(name, '')), names)
  t.ok(names.every((name) => fs.existsSync(at(name))))
  await until(() => events().includes('CREATE f9999'))
  t.ok(events().length < 3000)
})
