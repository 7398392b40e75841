import assert from 'node:assert/strict'
import { readFileSync } from 'node:fs'
import { join } from 'node:path'
import { randomBlocks, smallFiles, survey, writeBlocks, writeFiles } from '../data.js'
import { FILE_SYSTEMS } from '../filesystems.js'
import { measureLatency } from '../latency.js'
import { diskType } from '../machine.js'
import { timed } from '../measure.js'
import { execute, inSandbox, outputOf } from '../processes.js'
import { atMost, bytes, count, GIB, KIB, MIB, over, progress, seconds, table, times } from '../report.js'

const GIT = ['git', '-c', 'user.name=bench', '-c', 'user.email=bench@example.invalid', '-c', 'gc.auto=0']
const GIT_ENV = { GIT_CONFIG_GLOBAL: '/dev/null', GIT_CONFIG_NOSYSTEM: '1' }

const git = (sandbox, folder, ...args) => outputOf(sandbox.spawn([...GIT, '-C', folder, ...args], GIT_ENV))

/** Resolves to the seconds of each step. Every step has a fresh mount, and nothing left to write back. */
async function measureSteps(sandbox, system, steps) {
  const results = {}
  for (const [label, step] of Object.entries(steps)) {
    await system.mount()
    results[label] = await timed(step)
    await system.unmount()
    await execute(sandbox, 'sync', '-f', sandbox.root)
  }
  return results
}

function measureFiles(sandbox, system, { files, big, size }) {
  const [folder, copy] = [join(system.root, 'small'), join(system.root, 'big')]
  const dd = (...operands) => execute(sandbox, 'dd', 'bs=1M', ...operands)
  return measureSteps(sandbox, system, {
    [`create ${count(files.length)} files of 4 KiB`]: () => writeFiles(folder, files),
    'list them, with stat': () => assert.equal(survey(folder).files, files.length),
    'read them': () =>
      files.forEach(({ name, data }) => assert(readFileSync(join(folder, name)).equals(data))),
    'delete them': () => execute(sandbox, 'rm', '-r', folder),
    [`write ${bytes(size)}, with fsync`]: () =>
      dd(`if=${big}`, `of=${copy}`, `count=${size}`, 'iflag=count_bytes', 'conv=fsync'),
    'read it': () => dd(`if=${copy}`, 'of=/dev/null'),
  })
}

/** Two branches that differ in every file. */
async function makeRepository(sandbox, total) {
  const folder = sandbox.path('repository')
  await git(sandbox, sandbox.root, 'init', '-q', folder)
  for (const branch of ['other', 'first']) {
    await git(sandbox, folder, 'checkout', '-qb', branch)
    await writeFiles(folder, smallFiles(branch, total))
    await git(sandbox, folder, 'add', '.')
    await git(sandbox, folder, 'commit', '-qm', branch)
  }
  await git(sandbox, folder, 'repack', '-adq', '--window=0')
  return folder
}

async function measureGit(sandbox, system, origin) {
  const folder = join(system.root, 'clone')
  const status = async () => assert.equal(await git(sandbox, folder, 'status', '--porcelain'), '')
  await system.mount()
  await git(sandbox, sandbox.root, 'clone', '-q', '--no-hardlinks', origin, folder)
  await status()
  await system.unmount()
  await system.mount()
  const results = {
    '`git status`, on a fresh mount': await timed(status),
    '`git status` again': await timed(status),
    '`git checkout`, changing every file': await timed(() => git(sandbox, folder, 'checkout', '-q', 'other')),
  }
  await system.unmount()
  return results
}

export function run({ scaled, withPeers }) {
  return inSandbox(async (sources) => {
    const files = [...smallFiles('mount', scaled(5000), 4 * KIB, 4 * KIB)]
    const data = { files, big: sources.path('big'), size: scaled(512 * MIB) }
    await writeBlocks(data.big, randomBlocks('big', scaled(GIB)))
    const results = {}
    for (const name of withPeers ? Object.keys(FILE_SYSTEMS) : ['bbfs']) {
      progress(`mount: ${name}`)
      results[name] = await inSandbox((sandbox) => measureFiles(sandbox, FILE_SYSTEMS[name](sandbox), data))
    }
    reportFiles(results)

    progress('mount: git')
    const origin = await makeRepository(sources, files.length)
    const gitOn = (name) =>
      inSandbox((sandbox) => measureGit(sandbox, FILE_SYSTEMS[name](sandbox, 'git'), origin))
    const [ours, disk] = [await gitOn('bbfs'), withPeers ? await gitOn('disk') : {}]
    table(
      `Git, on ${count(files.length)} files`,
      ['work', 'bbfs', diskType(), 'slower by'],
      Object.entries(ours).map(([step, time]) => [
        step,
        seconds(time),
        seconds(disk[step]),
        times(time / disk[step]),
      ]),
    )

    progress('mount: stat under load')
    await measureLatency(data.big)
  })
}

function reportFiles({ bbfs, rclone = {}, bindfs = {}, disk = {} }) {
  const verdict = ['target', 'result']
  table(
    'The mount',
    [
      'work',
      'bbfs',
      'rclone',
      'bindfs',
      diskType(),
      'rclone / bbfs',
      ...verdict,
      'bbfs / bindfs',
      ...verdict,
    ],
    Object.entries(bbfs).map(([step, time]) => [
      step,
      ...[bbfs, rclone, bindfs, disk].map((results) => seconds(results[step])),
      times(rclone[step] / time),
      ...over(rclone[step] / time, 1, times),
      times(time / bindfs[step]),
      ...atMost(time / bindfs[step], 1.5, times),
    ]),
    `Each FUSE file system is mounted afresh for every row, so the kernel has cached nothing of it, while the disk
    beneath stays cached. What a daemon does after the last call returns is not timed.`,
  )
}
