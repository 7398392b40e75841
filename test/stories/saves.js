/** The ways in which programs save a file, and files that are open while they change elsewhere. */
import { allHold, holdsBeside } from './folder.js'

/** Each saves a text as `doc.txt`. The steps of a slow program reach the other devices one by one. */
const WAYS = {
  'in place': (device, text) => device.write({ 'doc.txt': text }),
  async 'as LibreOffice does'(device, text) {
    await device.write({ '.~lock.doc.txt#': 'me', 'lu4711x9.tmp': text })
    const file = await device.open('lu4711x9.tmp', 'r')
    await file.sync()
    await file.close()
    await device.move('lu4711x9.tmp', 'doc.txt')
    await device.remove('.~lock.doc.txt#')
  },
  async 'as Word does'(device, text) {
    await device.write({ '~$doc.txt': 'me', '~WRD0001.tmp': text })
    await device.move('doc.txt', '~WRL0002.tmp')
    await device.move('~WRD0001.tmp', 'doc.txt')
    await device.remove('~WRL0002.tmp', '~$doc.txt')
  },
  async 'as Excel does, slowly'(device, text) {
    await device.write({ '3F2A9C00': text })
    await device.wait()
    await device.move('doc.txt', '7B1D44E1.tmp')
    await device.move('3F2A9C00', 'doc.txt')
    await device.remove('7B1D44E1.tmp')
  },
  async 'as GNOME programs do'(device, text) {
    await device.write({ '.goutputstream-AB12CD': text })
    await device.move('.goutputstream-AB12CD', 'doc.txt')
  },
  async 'by a temporary file, slowly'(device, text) {
    await device.write({ 'doc.txt.tmp': text })
    await device.wait()
    await device.move('doc.txt.tmp', 'doc.txt')
  },
  'by renaming away, creating and deleting': withBackup('doc.bak'),
  'by way of a backup': withBackup('doc.txt~'),
  async 'by deleting and creating'(device, text) {
    await device.remove('doc.txt')
    await device.write({ 'doc.txt': text })
  },
}

function withBackup(backup) {
  return async (device, text) => {
    await device.move('doc.txt', backup)
    await device.write({ 'doc.txt': text })
    await device.remove(backup)
  }
}

const vim = (settings) => (device, text) =>
  device.sh(
    `"$(type -P vim vim.tiny | sed -n 1p)" -u NONE -i NONE -N -es -c 'set updatecount=200 backupskip= nofixeol ${settings}' \\
    -c 'edit doc.txt' -c "%s/.*/$1/" -c wq`,
    text,
  )

const PROGRAMS = {
  'by sed -i': (device, text) => device.sh('sed -i "s/.*/$1/" doc.txt', text),
  'by vim with backupcopy=no': vim('writebackup backupcopy=no'),
  'by vim with backupcopy=yes': vim('writebackup backupcopy=yes'),
}

const keepsId =
  (save) =>
  async (t, { a, b, all, part, meet, sync }) => {
    await a.write({ 'doc.txt': 'base' })
    await sync()
    const id = await a.id('doc.txt')
    await save(a, 'saved')
    await sync()
    await allHold(t, all, { 'doc.txt': 'saved' })
    t.equal(await b.id('doc.txt'), id)

    await part()
    await save(a, 'saved again')
    await b.write({ 'doc.txt': 'edited' })
    await meet()
    await holdsBeside(t, a, 'doc.txt', 'saved again', ['edited'])
    await holdsBeside(t, b, 'doc.txt', 'edited', ['saved again'])
    t.equal(await a.id('doc.txt'), id, 'also after a save while apart')
  }

const followsRename =
  (save) =>
  async (t, { a, b, all, part, meet }) => {
    await a.write({ 'doc.txt': 'base' })
    await part()
    await save(a, 'saved')
    await b.move('doc.txt', 'renamed.txt')
    await meet()
    await allHold(t, all, { 'renamed.txt': 'saved' })
  }

function storiesOf(ways) {
  return Object.fromEntries(
    Object.entries(ways).flatMap(([way, save]) => [
      [`a save ${way} keeps the file's id, and conflicts with a concurrent edit`, keepsId(save)],
      [`a save ${way} follows a concurrent rename`, followsRename(save)],
    ]),
  )
}

/** Opens `file` on `a`, and lets an edit from `b` arrive. Resolves to the open file. */
async function openWhileEdited({ a, b, sync }) {
  await a.write({ file: 'base' })
  await sync()
  const writer = await a.open('file', 'r+')
  await b.write({ file: 'from elsewhere' })
  await sync()
  return writer
}

export const realOnly = storiesOf(PROGRAMS)

export const stories = {
  ...storiesOf(WAYS),

  async 'a file that is open for writing is not swapped, and its writes conflict'(t, scene) {
    const { a, b, sync } = scene
    const writer = await openWhileEdited(scene)
    t.equal(await writer.read(), 'base')
    await writer.write('B', 0)
    t.equal(await a.read('file'), 'Base')
    await writer.close()
    await sync()
    await holdsBeside(t, a, 'file', 'Base', ['from elsewhere'])
    await holdsBeside(t, b, 'file', 'from elsewhere', ['Base'])
  },

  async 'a writer that closes without writing lets the new version in'(t, scene) {
    const writer = await openWhileEdited(scene)
    await writer.close()
    await scene.sync()
    await allHold(t, scene.all, { file: 'from elsewhere' })
  },

  async 'an edit that arrives while a file is open for writing survives a save'(t, scene) {
    const { a, b, sync } = scene
    const writer = await openWhileEdited(scene)
    t.equal(await a.read('file'), 'base')
    await a.write({ 'file.tmp': 'saved' })
    await a.move('file.tmp', 'file')
    await writer.close()
    await sync()
    await holdsBeside(t, a, 'file', 'saved', ['from elsewhere'])
    await holdsBeside(t, b, 'file', 'from elsewhere', ['saved'])
  },

  async 'an edit that arrives while a file is open for writing survives a delete'(t, scene) {
    const writer = await openWhileEdited(scene)
    t.equal(await scene.a.read('file'), 'base')
    await scene.a.remove('file')
    await writer.close()
    await scene.sync()
    await allHold(t, scene.all, { file: 'from elsewhere' })
  },

  async 'writes to an open file survive its deletion elsewhere'(t, { a, b, all, sync }) {
    await a.write({ file: 'base' })
    await sync()
    const writer = await a.open('file', 'a')
    await b.remove('file')
    await sync()
    await writer.write(', more')
    await writer.close()
    await sync()
    await allHold(t, all, { file: 'base, more' })
  },

  async 'a reader keeps the version it opened, while a new open sees the new one'(t, { a, b, sync }) {
    await a.write({ file: 'the first version' })
    await sync()
    const reader = await b.open('file', 'r')
    await a.write({ file: 'second' })
    await sync()
    t.equal(await b.read('file'), 'second')
    t.equal(await reader.read(), 'the first version')
    t.equal(await reader.size(), 17)
    await reader.close()
  },
}
