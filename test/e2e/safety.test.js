import { spawnSync } from 'node:child_process'
import fs from 'node:fs'
import { join } from 'node:path'
import { fileURLToPath } from 'node:url'
import t from 'tap'
import { finish } from '../../scripts/sandbox.js'
import { plainTree } from '../support/damage.js'
import { cluster, until } from './harness.js'

t.test('daemons killed at work lose nothing that had returned', async (t) => {
  const { sandbox } = await cluster(t, [])
  const script = fileURLToPath(new URL('../../scripts/crash.js', import.meta.url))
  const { stderr, ...result } = await finish(sandbox.spawn([process.execPath, script, '4', '1']))
  t.match(result, { code: 0, stdout: /nothing lost/ }, 'four rounds', { stderr })
})

t.test('fsck and export work mounted and not, and name a damaged file', async (t) => {
  const { sandbox, a } = await cluster(t, ['a'])
  await a.sh('echo sound > good; echo "about to rot" > bad; ln -s good link; bbfs wait')
  t.match(await a.run('fsck'), /no damage/)
  t.match(await a.attempt('export', a.path('out')), { code: 1, stderr: /outside it/ })
  await a.run('export', 'mounted')
  t.strictSame(plainTree(sandbox.path('mounted')), {
    good: 'sound\n',
    bad: 'about to rot\n',
    link: '-> good',
  })
  await a.kill()
  const segment = join(a.home, 'data/segment-00000001')
  fs.writeFileSync(segment, fs.readFileSync(segment, 'latin1').replace('rot', 'rut'), 'latin1')
  t.match(await a.attempt('fsck'), { code: 1, stdout: /^bad: its content is damaged$/m })
  t.match(await a.attempt('export', 'unmounted'), { code: 1, stdout: /Could not write bad/ })
  t.strictSame(plainTree(sandbox.path('unmounted')), { good: 'sound\n', link: '-> good' })
})

const skip = process.getuid() !== 0 && 'mounting a tmpfs needs root'

t.test('on a full disk the old file stays, and deleting and the remedy make room', { skip }, async (t) => {
  const { sandbox, a } = await cluster(t, ['a'], { mounted: false })
  fs.mkdirSync(a.home)
  t.equal(spawnSync('mount', ['-t', 'tmpfs', '-o', 'size=24m', 'tmpfs', a.home]).status, 0)
  await a.mount()
  await a.sh('echo whole > file; head -c 6M /dev/urandom > ballast; bbfs wait')
  await t.rejects(a.sh('head -c 30M /dev/urandom > file'), /No space left/)
  await until(async () => (await a.sh('head -c 100 file')) === 'whole\n')
  t.equal((await a.json('history', a.path('file'))).length, 2, 'what was written is in history')
  // Another program takes every last block.
  await a.sh('cat /dev/zero > "$BBFS_HOME/filler" || true')
  t.match((await a.json('status')).problems.join(), /is full.*history-days 0/)
  await t.rejects(a.sh('head -c 2M /dev/urandom > new'), /No space left/)
  await a.kill()
  await a.run('export', 'out')
  t.equal(fs.readFileSync(sandbox.path('out/file'), 'utf8'), 'whole\n')
  await a.mount()
  await a.sh('cat ballast > /dev/null; rm ballast; bbfs config history-days 0')
  await a.sh('head -c 500K /dev/urandom > new; rm "$BBFS_HOME/filler"; bbfs wait')
  t.strictSame([await a.sh('cat file'), (await a.json('fsck')).damage], ['whole\n', []])
})
