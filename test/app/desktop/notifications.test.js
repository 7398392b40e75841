// Alone, since it changes the environment of its process.
import { readFileSync, writeFileSync } from 'node:fs'
import t from 'tap'
import { ConflictNotifier, showNotice } from '../../../dist/app/desktop/notifications.js'
import { apart } from '../../sim/scene.js'

/** Two machines that have each edited all these files while apart, and what the first announces. */
async function editedApart(names) {
  const scene = await apart('ab', (kernel) => names.forEach((name) => kernel.write(name, 'first')))
  const notices = []
  const notifier = new ConflictNotifier(scene.a.replica, (notice) => notices.push(notice))
  for (const machine of scene.world.machines) {
    for (const name of names) machine.kernel.write(name, `by ${machine.name}`)
    await machine.publish()
  }
  return { ...scene, notices, notifier }
}

t.test('a conflict is announced once, whatever happens to the file later', async (t) => {
  const { world, a, b, notices } = await editedApart(['plan'])
  t.strictSame(notices, [])
  await world.heal()
  t.match(notices, [{ summary: 'A file is in conflict', lines: ['plan'] }])
  b.kernel.write('plan', 'again')
  a.kernel.rename('plan', 'renamed')
  await world.time.run(120_000)
  t.equal(a.api.conflicts().length, 1)
  t.equal(notices.length, 1)
})

t.test('many conflicts make one notification', async (t) => {
  const { world, notices } = await editedApart([...'cdefghijk'])
  await world.heal()
  t.equal(notices.length, 1)
  t.match(notices[0], { summary: '9 files are in conflict', lines: { 4: 'and 5 more' } })
})

t.test('nothing is announced after stopping', async (t) => {
  const { world, a, notices, notifier } = await editedApart(['plan'])
  notifier.stop()
  await world.heal()
  t.equal(a.api.conflicts().length, 1)
  t.strictSame(notices, [])
})

t.test('names are sent as plain text, and only where there is a session bus', async (t) => {
  const folder = t.testdir({ calls: '' })
  const gdbus = `#!/bin/sh\nprintf '%s\\n' "$@" >> "\${0%/*}/calls"\necho "(['body-markup'],)"\n`
  writeFileSync(`${folder}/gdbus`, gdbus, { mode: 0o755 })
  Object.assign(process.env, { PATH: folder, XDG_RUNTIME_DIR: folder, DBUS_SESSION_BUS_ADDRESS: '' })
  const notice = { summary: 'A conflict', lines: ['<b>"R&D"</b>\n'] }
  await showNotice(notice)
  t.equal(readFileSync(`${folder}/calls`, 'utf8'), '')

  writeFileSync(`${folder}/bus`, '')
  await showNotice(notice)
  t.match(readFileSync(`${folder}/calls`, 'utf8'), String.raw`"&lt;b&gt;\"R&amp;D\"&lt;/b&gt;\\u000a"`)
})
