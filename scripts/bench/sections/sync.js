import { closeSync, existsSync, openSync, readFileSync, readSync } from 'node:fs'
import { renameSync, statSync, writeFileSync, writeSync } from 'node:fs'
import * as bbfs from '../bbfs.js'
import { logBlocks, noise, randomBlocks, smallFiles, writeBlocks, writeFiles } from '../data.js'
import { bytesRead, percentile, quiet, timed, until, wireBytes } from '../measure.js'
import { execute, inSandbox } from '../processes.js'
import { atLeast, atMost, bytes, count, GIB, KIB, MIB, NO_TARGET } from '../report.js'
import { progress, seconds, table, times, under } from '../report.js'
import * as syncthing from '../syncthing.js'

const EDITS = 7
const PREFIX = noise('prefix')(100)
const PATCH = noise('patch')(4 * KIB)

function withFile(path, flags, use) {
  const descriptor = openSync(path, flags)
  try {
    return use(descriptor)
  } finally {
    closeSync(descriptor)
  }
}

function holdsAt(path, position, expected) {
  const found = Buffer.alloc(expected.length)
  withFile(path, 'r', (descriptor) => readSync(descriptor, found, 0, found.length, position))
  return found.equals(expected)
}

/** The steps of the work, for any pair of devices. */
class Trial {
  constructor(sandbox, pair) {
    Object.assign(this, { sandbox, pair })
  }

  /** The clock stops with `work`. Bytes are counted until both daemons are quiet. */
  async measure(work) {
    const { pids } = this.pair
    const before = { wire: wireBytes(), read: bytesRead(pids[0]) }
    const time = await timed(work)
    await quiet(pids)
    return { time, wire: wireBytes() - before.wire, read: bytesRead(pids[0]) - before.read }
  }

  arrived(name, data) {
    return until(name, () => readFileSync(this.pair.to(name)).equals(data))
  }

  async allArrived(folder, files) {
    for (const { name, data } of files) await this.arrived(`${folder}/${name}`, data)
  }

  edit(text) {
    writeFileSync(this.pair.from('note'), text)
    return this.arrived('note', Buffer.from(text))
  }

  /** Writes these files, joined, over `name`, and compares the other device's copy with them. */
  async send(name, ...sources) {
    const { from, to } = this.pair
    const shell = (script, path) => execute(this.sandbox, 'sh', '-c', script, path, ...sources)
    const size = sources.reduce((sum, source) => sum + statSync(source).size, 0)
    await shell('for part; do dd if="$part" bs=1M status=none || exit; done >"$0"', from(name))
    await until(name, () => statSync(to(name)).size === size)
    await shell('cat "$@" | cmp - "$0" >&2', to(name))
  }

  async warmUp() {
    await this.measure(() => this.edit('first'))
  }
}

async function measureFiles(trial, { files, big, prefix, bigSize }) {
  const { from, to } = trial.pair
  const edits = []
  for (let index = 0; index < EDITS; index++)
    edits.push(await trial.measure(() => trial.edit(`edit ${index}`)))
  const median = (key) =>
    percentile(
      edits.map((it) => it[key]),
      0.5,
    )
  const results = { edit: { time: median('time'), wire: median('wire') } }
  results.files = await trial.measure(async () => {
    await writeFiles(from('before'), files)
    await trial.allArrived('before', files)
  })
  results.rename = await trial.measure(async () => {
    renameSync(from('before'), from('after'))
    results.renameSeen = {
      time: await timed(() =>
        until('the rename', () => existsSync(to('after')) && !existsSync(to('before'))),
      ),
    }
    await trial.allArrived('after', files)
  })
  results.big = await trial.measure(() => trial.send('big', big))
  results.shift = await trial.measure(() => trial.send('big', prefix, big))
  const middle = Math.floor(bigSize / 2)
  results.patch = await trial.measure(() => {
    withFile(from('big'), 'r+', (descriptor) => writeSync(descriptor, PATCH, 0, PATCH.length, middle))
    return until('the overwrite', () => holdsAt(to('big'), middle, PATCH))
  })
  await execute(trial.sandbox, 'cmp', from('big'), to('big'))
  return results
}

function withPair(start, work) {
  return inSandbox(async (sandbox) => {
    const trial = new Trial(sandbox, await start(sandbox))
    await trial.warmUp()
    const results = await work(trial)
    await trial.pair.stop()
    return results
  })
}

export function run({ scaled, withPeers }) {
  return inSandbox(async (sources) => {
    const [big, prefix, log] = ['big', 'prefix', 'log'].map((name) => sources.path(name))
    const [bigSize, logSize] = [scaled(GIB, 16 * KIB), scaled(100e6)]
    const data = { files: [...smallFiles('sync', scaled(10_000))], big, prefix, bigSize, logSize }
    await writeBlocks(big, randomBlocks('big', bigSize))
    await writeBlocks(prefix, [PREFIX])
    await writeBlocks(log, logBlocks(logSize))
    const files = (trial) => measureFiles(trial, data)
    const text = async (trial) => ({ log: await trial.measure(() => trial.send('log', log)) })

    progress('sync: bbfs')
    const ours = await withPair(
      (sandbox) => bbfs.startPair(sandbox, 'sync'),
      async (trial) => ({ ...(await files(trial)), ...(await text(trial)) }),
    )
    const theirs = {}
    for (const [compression, work] of withPeers ? Object.entries({ metadata: files, always: text }) : []) {
      progress(`sync: Syncthing, compression ${compression}`)
      Object.assign(theirs, await withPair((sandbox) => syncthing.startPair(sandbox, compression), work))
    }
    report(ours, theirs, data)
  })
}

function report(ours, theirs, { files, bigSize, logSize }) {
  const rows = [
    { key: 'edit', label: `one small edit, median of ${EDITS}`, faster: 10 },
    { key: 'files', label: `${count(files.length)} files of 0.2-8 KB`, faster: 1.5 },
    { key: 'rename', label: 'rename their folder', faster: 50, limit: 16 * KIB },
    { key: 'renameSeen', label: 'the same, without reading the files back' },
    { key: 'big', label: `a ${bytes(bigSize)} file of random bytes`, faster: 1.2 },
    { key: 'shift', label: 'rewrite it with 100 bytes put in front', faster: 4, limit: MIB },
    { key: 'patch', label: 'overwrite 4 KiB in its middle', limit: MIB / 2 },
    { key: 'log', label: `a ${count(logSize / 1e6)} MB text log` },
  ].map((row) => ({ ...row, our: ours[row.key], their: theirs[row.key] ?? {} }))
  table(
    'Sync: time',
    ['work', 'bbfs', 'Syncthing', 'faster by', 'target', 'result'],
    rows.map(({ label, our, their, faster }) => {
      const ratio = their.time / our.time
      const verdict = faster ? atLeast(ratio, faster, times) : NO_TARGET
      return [label, seconds(our.time), seconds(their.time), times(ratio), ...verdict]
    }),
    `From the first write on one device to the last byte read back and compared on the other. After the overwrite,
    only those 4 KiB are read on the clock. Syncthing's watcher delay is 1 s.`,
  )
  table(
    'Sync: bytes on the wire',
    ['work', 'bbfs', 'Syncthing', 'Syncthing / bbfs', 'target', 'result'],
    rows
      .filter(({ our }) => 'wire' in our)
      .map(({ key, label, our, their, limit }) => {
        const bounded = limit ? under(our.wire, limit, bytes) : NO_TARGET
        const verdict = key === 'log' ? atMost(our.wire, their.wire, bytes) : bounded
        return [label, bytes(our.wire), bytes(their.wire), times(their.wire / our.wire), ...verdict]
      }),
    `All loopback traffic until both daemons are quiet, with packet headers and bbfs's DHT. Syncthing's compression
    is \`always\` for the log, and its default otherwise.`,
  )
  const { read } = ours.patch
  table(
    'Sync: bytes read by the writing daemon',
    ['work', 'bbfs', 'Syncthing', 'target', 'result'],
    [['overwrite 4 KiB', bytes(read), bytes(theirs.patch?.read), ...under(read, bigSize / 10, bytes)]],
    'The figure is `rchar`, which includes cached reads and sockets. The target is a tenth of the file.',
  )
}
