/**
 * What users and the world do. An action picks its paths from the tree as it is at that moment, by numbers that
 * were drawn in advance, so any part of a history can be replayed alone. Each returns what it did, in words.
 */
import assert from 'node:assert/strict'
import { UserError } from '../../dist/base/errors.js'
import { versionLabel } from '../../dist/model/version-vector.js'
import { described } from './inspect.js'
import { isFolder } from './kernel.js'
import { COMMON_SIZES } from './ledger.js'
import { crash, noteDeleted, OpenFile, openOn } from './programs.js'
import { CALL, pathOf } from './world.js'

/** Few names, so that devices clash often. */
const NAMES = ['a', 'b', 'c', 'd.txt']
const MAX_DEPTH = 4
const ORDINARY_ERRORS = /^(ENOENT|EEXIST|EISDIR|ENOTDIR|ENOTEMPTY|EINVAL|EACCES|EPERM|EXDEV|EROFS|EBUSY|EIO)$/
const SHORTAGES = /^(EMFILE|ENFILE|ENOMEM)$/
export const TRASH = '.Trash-0'

/** What one action may use. */
export class Turn {
  constructor(run, machine, dice) {
    Object.assign(this, run, { run, machine, dice, kernel: machine.kernel, plan: run.plans.get(machine) })
  }

  get entries() {
    return (this.walked ??= this.kernel.walk())
  }

  any(test = () => true) {
    return this.dice.pick(this.entries.filter(test))?.path ?? skip()
  }

  file() {
    return this.any((entry) => !isFolder(entry))
  }

  newPath() {
    const folders = this.entries.filter((entry) => isFolder(entry) && pathOf(entry.path).length < MAX_DEPTH)
    return this.dice.pick(['', ...folders.map(({ path }) => `${path}/`)]) + this.dice.pick(NAMES)
  }

  other() {
    return this.dice.pick(this.world.machines.filter((machine) => machine !== this.machine))
  }

  /** The user has deleted or replaced the file that showed these attributes. */
  gaveUp(seen) {
    if (!seen || isFolder(seen)) return
    this.ledger.gaveUp(seen)
    noteDeleted(this.run, this.machine, seen.node)
  }

  async write(path, size = this.ledger.fresh(this.dice.below(25) === 0)) {
    await OpenFile.replace(this.run, this.machine, path, size)
    return `${path} (${size})`
  }

  async read(path) {
    const bytes = await this.world.time.finish(this.kernel.read(path))
    assert.ok(
      this.ledger.withBytes(bytes),
      `wrong bytes: ${this.machine.name} has ${bytes.length} in ${path}`,
    )
  }

  async keepHistory(days, machine = this.machine) {
    if (days === 0) this.shortHistories.add(machine)
    await machine.call('config', { key: 'history-days', value: String(days) })
  }

  remove(path) {
    const inside = isFolder(this.kernel.stat(path) ?? skip()) ? this.kernel.list(path) : []
    for (const name of inside) this.remove(`${path}/${name}`)
    const seen = this.kernel.stat(path)
    this.kernel.remove(path)
    this.gaveUp(seen)
    return path
  }

  async move(from, to) {
    if (from === to) skip()
    const seen = this.kernel.stat(to)
    await this.world.time.finish(this.kernel.rename(from, to))
    this.gaveUp(seen)
    return `${from} to ${to}`
  }

  /** Words for a refusal that a user may meet. Any other error is thrown again. */
  ordinary(error) {
    const expected =
      ORDINARY_ERRORS.test(error.code) ||
      error instanceof UserError ||
      // A file can be open in a shared folder that the user has just left.
      (error.code === 'ESTALE' && this.run.rightsChanged) ||
      (SHORTAGES.test(error.code) && this.ranShort.size > 0)
    if (!expected) throw error
    return error.code ?? error.message
  }

  /** As a program does between the steps of a save. */
  dawdle() {
    return this.dice.below(3) === 0 ? this.world.time.run(this.dice.below(400)) : undefined
  }
}

export function skip() {
  throw Object.assign(new Error('nothing to act on'), { code: 'ENOENT' })
}

/** By name: the weight, and the action. */
export const ACTIONS = {
  create: [12, (turn) => turn.write(turn.newPath())],
  'create the same as others': [3, (turn) => turn.write(turn.newPath(), 1 + turn.dice.below(COMMON_SIZES))],
  edit: [10, (turn) => turn.write(turn.file())],
  mkdir: [
    9,
    (turn) => {
      const path = turn.newPath()
      turn.kernel.mkdir(path)
      return path
    },
  ],
  move: [8, (turn) => turn.move(turn.any(), turn.newPath())],
  'move a folder': [6, (turn) => turn.move(turn.any(isFolder), turn.newPath())],
  delete: [7, (turn) => turn.remove(turn.any())],
  chmod: [
    1,
    (turn) => {
      const path = turn.any()
      turn.kernel.fs.setAttributes(turn.kernel.nodeOf(path), { mode: 0o700 + turn.dice.below(8) })
      return path
    },
  ],
  'save by rename': [
    3,
    async (turn) => {
      const path = turn.file()
      const read = turn.kernel.stat(path)
      await turn.write(`${path}.tmp`)
      await turn.dawdle()
      const result = await turn.move(`${path}.tmp`, path)
      // A save replaces the version that its program read, even if another has taken the name meanwhile.
      if (read && !isFolder(read)) turn.ledger.gaveUp(read)
      return result
    },
  ],
  'save with a backup': [
    3,
    async (turn) => {
      const path = turn.file()
      const backup = path + turn.dice.pick(['~', '.bak'])
      const read = turn.kernel.stat(path)
      await turn.move(path, backup)
      await turn.dawdle()
      const written = await turn.write(path)
      await turn.dawdle()
      turn.remove(backup)
      // As above: the backup may have come to show another branch meanwhile.
      if (read && !isFolder(read)) turn.ledger.gaveUp(read)
      return written
    },
  ],
  open: [
    2,
    (turn) => {
      const path = turn.file()
      new OpenFile(turn.run, turn.machine, path)
      return path
    },
  ],
  'write to an open file': [
    4,
    async ({ run, dice, ledger, machine }) => {
      const file = dice.pick(openOn(run, machine)) ?? skip()
      const done = await file.rewrite(ledger.fresh())
      if (dice.below(2)) file.close()
      return done
    },
  ],
  resolve: [
    4,
    ({ machine, dice, ledger, world }) => {
      const { path, branches } = dice.pick(machine.api.conflicts()) ?? skip()
      const { version } = dice.pick(branches)
      const keep = dice.below(2) === 0
      const choice = keep ? { keep: version } : { discard: version }
      return world.time.finish(machine.device.fs.publish()).then(async () => {
        const now = machine.api.conflicts().find((conflict) => conflict.path === path)?.branches ?? skip()
        const heads = machine.row(path).state.body.heads
        await machine.call('resolve', { path, ...choice })
        for (const branch of now.filter((it) => (it.version === version) !== keep))
          ledger.gaveUp(described(heads.find(({ dot }) => versionLabel(dot) === branch.version)))
        return `${path} ${JSON.stringify(choice)}`
      })
    },
  ],
  'move a branch over its file': [
    2,
    (turn) => {
      const { path, branches } = turn.dice.pick(turn.machine.api.conflicts()) ?? skip()
      return turn.move(turn.dice.pick(branches).file, path)
    },
  ],
  'put in the trash': [
    2,
    (turn) => {
      const path = turn.any()
      if (!turn.kernel.stat(TRASH)) turn.kernel.mkdir(TRASH)
      return turn.move(path, `${TRASH}/${turn.dice.pick(NAMES)}`)
    },
  ],
  expel: [
    1,
    (turn) => {
      const path = turn.any()
      turn.machine.api.expel({ path: pathOf(path), force: false }, CALL).catch(turn.expectRefusal)
      return path
    },
  ],
  evict: [
    1,
    (turn) => {
      const path = turn.any()
      turn.machine.api.evict({ path: pathOf(path), force: false }, CALL).catch(turn.expectRefusal)
      return path
    },
  ],
  'shrink the cache': [
    1,
    ({ machine }) => machine.call('config', { key: 'cache-size', value: '0' }).then(() => ''),
  ],
  'expire history': [1, (turn) => turn.keepHistory(0)],
  undelete: [
    2,
    async ({ machine, dice, kernel }) => {
      const { path } = dice.pick(await machine.call('trash')) ?? skip()
      if (kernel.walk().some((entry) => entry.path === path)) skip()
      await machine.call('restore', { path })
      return path
    },
  ],
  admit: [1, ({ machine }) => machine.call('admit', { path: '' }).then(() => 'everything')],
  fsync: [
    2,
    async ({ world, kernel, ledger, machine }) => {
      await world.time.finish(kernel.fs.sync(kernel.nodeOf('')))
      ledger.synced(machine)
      return ''
    },
  ],
  crash: [2, ({ run, machine }) => crash(run, machine)],
  'lose power': [1, ({ run, machine }) => crash(run, machine, { power: true })],
  partition: [
    5,
    ({ world, dice }) => {
      const groups = Array.from({ length: 1 + dice.below(world.machines.length) }, () => [])
      for (const machine of world.machines) dice.pick(groups).push(machine)
      world.partition(...groups)
      return groups.map((group) => group.map(({ name }) => name).join('')).join(' ')
    },
  ],
  connect: [
    6,
    (turn) => {
      const { name } = turn.other()
      turn.world.wires.setReachable(turn.machine.name, name, true)
      return `to ${name}`
    },
  ],
  isolate: [3, ({ world }) => world.partition() ?? 'everyone'],
  'lose frames': [
    2,
    (turn) => {
      const { name } = turn.other()
      turn.world.wires.loseOneWay(turn.machine.name, name)
      return `to ${name}`
    },
  ],
}
