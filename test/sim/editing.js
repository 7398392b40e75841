/** Writes that keep part of a file: on closed files, on files that stay open, and on files that are not here. */
import { skip, Turn } from './actions.js'
import { each, hop, turnsApart } from './clashes.js'
import { desktops, rowsOn } from './inspect.js'
import { isFolder } from './kernel.js'
import { OpenFile, openOn } from './programs.js'
import { sharedFolders } from './sharing.js'

const EDITS = [
  (file, dice) => file.extend(dice),
  (file, dice) => file.extend(dice),
  (file, dice) => file.extend(dice, dice.below(20)),
  (file, dice) => file.patch(dice),
  (file) => file.truncate(),
]

const edit = (file, dice) => dice.pick(EDITS)(file, dice)

async function editAt({ run, machine, kernel, dice }, path) {
  if (!kernel.stat(path)) skip()
  return `${path} ${await OpenFile.briefly(run, machine, path, (file) => edit(file, dice))}`
}

const anyOpen = ({ run, machine, dice }) => dice.pick(openOn(run, machine)) ?? skip()

function editOrRewrite({ dice, ledger }, file) {
  return dice.below(4) === 0 ? file.rewrite(ledger.fresh()) : edit(file, dice)
}

/** Where a device shows the file with this id. */
function pathOfId(turn, id) {
  const inodes = rowsOn(turn.machine).flatMap((row) => (row.slot && row.id === id ? row.inode : []))
  return turn.any((entry) => !isFolder(entry) && inodes.includes(entry.inode))
}

const DISTURBANCES = [
  (turn, path) => hop(turn, path),
  (turn, path) => hop(turn, path),
  (turn, path) => turn.move(path, turn.newPath()),
  (turn, path, first) => turn.move(path, first),
  (turn, path, first) => turn.move(path, first),
  (turn, path) => turn.write(path),
  (turn, path) => `deletes ${turn.remove(path)}`,
]

/** While one device writes to a file, it and the others move, replace and delete that file. */
async function disturbOpenFile(turn) {
  const { run, world, machine, dice } = turn
  const first = turn.file()
  const { id } = machine.row(first)
  const file = new OpenFile(run, machine, first)
  const done = [`${first} ${await editOrRewrite(turn, file)}`]
  for (let left = 1 + dice.below(4); left > 0; left--) {
    const actor = new Turn(run, dice.pick([machine, dice.pick(desktops(world))]), dice)
    if (dice.below(2) === 0) world.wires.setReachable(machine.name, actor.machine.name, true)
    done.push(await each([actor], (it) => dice.pick(DISTURBANCES)(it, pathOfId(it, id), first)))
    await world.time.run(dice.pick([0, 30, 1000, 1000]))
    if (dice.below(3) === 0) done.push(await each([turn], () => editOrRewrite(turn, file)))
  }
  if (dice.below(2) === 0) file.close()
  return done.join('; ')
}

/** While one device writes to a file, another moves it from store to store, and the first moves it back. */
async function moveAwayAndBack(turn) {
  const { run, world, machine, dice } = turn
  const top = dice.pick(['', ...sharedFolders(machine).map((folder) => `${folder}/`)])
  const first = top + dice.pick([...'abc'])
  await turn.write(first)
  world.partition(world.machines)
  await world.time.run(3000)
  if (!machine.kernel.stat(first)) skip()
  const { id } = machine.row(first)
  const file = new OpenFile(run, machine, first)
  const done = [`${first} ${await editOrRewrite(turn, file)}`]
  const others = desktops(world).filter((it) => it !== machine && rowsOn(it).some((row) => row.id === id))
  const other = new Turn(run, dice.pick(others) ?? skip(), dice)
  done.push(await each([other], (it) => hop(it, pathOfId(it, id))))
  await world.time.run(dice.pick([100, 3000]))
  done.push(await each([new Turn(run, machine, dice)], (it) => it.move(pathOfId(it, id), first)))
  if (dice.below(2) === 0) file.close()
  return done.join('; ')
}

export const PARTIAL_WRITES = {
  'edit in part': [6, (turn) => editAt(turn, turn.file())],
  'edit in part on several devices': [
    1,
    (turn) => {
      const path = turn.file()
      return each(turnsApart(turn, [path]), (it) => editAt(it, path))
    },
  ],
}

export const OPEN_FILES = {
  'open and write': [
    4,
    async (turn) => {
      const path = turn.dice.below(3) === 0 ? turn.newPath() : turn.file()
      return `${path} ${await editOrRewrite(turn, new OpenFile(turn.run, turn.machine, path))}`
    },
  ],
  'write on': [5, (turn) => editOrRewrite(turn, anyOpen(turn))],
  'fsync an open file': [1, (turn) => anyOpen(turn).sync()],
  close: [1, (turn) => anyOpen(turn).close()],
  'disturb an open file': [3, disturbOpenFile],
  'move an open file away and back': [2, moveAwayAndBack],
  'ask about a file': [
    1,
    async (turn) => {
      const [path, question] = [turn.file(), turn.dice.pick(['history', 'trash', 'pathStatus', 'read'])]
      await turn.machine.call(question, { path, offset: 0 })
      return `${question} ${path}`
    },
  ],
}

export const ON_DEMAND = {
  'keep everything on demand': [2, ({ machine }) => machine.call('evict', { path: '', force: false })],
  'pin a path': [1, (turn) => turn.machine.call('pin', { path: turn.any() }).then(() => '')],
  read: [
    1,
    async (turn) => {
      const path = turn.file()
      await turn.read(path)
      return path
    },
  ],
  'evict a file and edit it': [
    4,
    async (turn) => {
      const { machine, world, dice } = turn
      world.partition(world.machines)
      await world.time.run(3000)
      const path = turn.file()
      await machine.call('evict', { path, force: false })
      if (dice.below(3) === 0) return editAt(turn, path)
      const change = (it) => (it === turn || dice.below(3) === 0 ? editAt(it, path) : it.write(path))
      return each(turnsApart(turn, [path]), change)
    },
  ],
  'expire history everywhere': [
    1,
    async (turn) => {
      for (const machine of turn.world.machines) await turn.keepHistory(0, machine)
    },
  ],
}
