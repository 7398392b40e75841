import { open } from 'node:fs/promises'
import t from 'tap'
import { allHold, holdsBeside, stories } from './stories.js'

const vim = (settings) =>
  `"$(type -P vim vim.tiny | sed -n 1p)" -u NONE -i NONE -N -es -c 'set updatecount=200 backupskip= ${settings}' \\
    -c 'edit doc.txt' -c "%s/.*/$1/" -c wq`

/** A slow program's steps reach the other devices one by one. */
const SLOWLY = 'bbfs wait > /dev/null'

/** Each script saves its argument as the text of `doc.txt`. */
const WAYS = {
  'in place': 'echo "$1" > doc.txt',
  'by sed -i': 'sed -i "s/.*/$1/" doc.txt',
  'by vim with backupcopy=no': vim('writebackup backupcopy=no'),
  'by vim with backupcopy=yes': vim('writebackup backupcopy=yes'),
  'as LibreOffice does': `echo me > '.~lock.doc.txt#'; echo "$1" > lu4711x9.tmp; sync lu4711x9.tmp
    mv lu4711x9.tmp doc.txt; rm '.~lock.doc.txt#'`,
  'as Word does': `echo me > '~$doc.txt'; echo "$1" > '~WRD0001.tmp'; mv doc.txt '~WRL0002.tmp'
    mv '~WRD0001.tmp' doc.txt; rm '~WRL0002.tmp' '~$doc.txt'`,
  'as Excel does, slowly': `echo "$1" > 3F2A9C00; ${SLOWLY}; mv doc.txt 7B1D44E1.tmp
    mv 3F2A9C00 doc.txt; rm 7B1D44E1.tmp`,
  'as GNOME programs do': 'echo "$1" > .goutputstream-AB12CD; mv .goutputstream-AB12CD doc.txt',
  'by a temporary file, slowly': `echo "$1" > doc.txt.tmp; ${SLOWLY}; mv doc.txt.tmp doc.txt`,
  'by renaming away, creating and deleting': 'mv doc.txt doc.bak; echo "$1" > doc.txt; rm doc.bak',
  'by deleting and creating': 'rm doc.txt; echo "$1" > doc.txt',
}

const saves = Object.entries(WAYS).map(([way, script]) => [
  `a save ${way} keeps the file's id, and conflicts with a concurrent edit`,
  async (t, { a, b, all, part, meet, sync }) => {
    await a.sh('echo base > doc.txt')
    await sync()
    const id = await a.id('doc.txt')
    await a.sh(script, 'saved')
    await sync()
    await allHold(t, all, { 'doc.txt': 'saved' })
    t.equal(await b.id('doc.txt'), id)

    await part()
    await a.sh(script, 'saved again')
    await b.sh('echo edited > doc.txt')
    await meet()
    await holdsBeside(t, a, 'doc.txt', 'saved again', ['edited'])
    await holdsBeside(t, b, 'doc.txt', 'edited', ['saved again'])
    t.equal(await a.id('doc.txt'), id, 'also after a save while apart')
  },
])

async function textOf(handle) {
  const { buffer, bytesRead } = await handle.read({ position: 0 })
  return buffer.toString('utf8', 0, bytesRead)
}

async function opened(t, path, flags) {
  const handle = await open(path, flags)
  t.teardown(() => handle.close())
  return handle
}

t.test('saves and open files', async (t) => {
  await stories(t, ['a', 'b'], {
    ...Object.fromEntries(saves),

    async 'a save follows a concurrent rename'(t, { a, b, all, part, meet }) {
      await a.sh('echo base > doc.txt')
      await part()
      await a.sh(WAYS['by vim with backupcopy=no'], 'saved')
      await b.sh('mv doc.txt renamed.txt')
      await meet()
      await allHold(t, all, { 'renamed.txt': 'saved' })
    },

    async 'a file that is open for writing is not swapped, and its writes conflict'(t, { a, b, sync }) {
      await a.sh('echo base > file')
      await sync()
      const writer = await opened(t, a.path('file'), 'r+')
      await b.sh('echo from elsewhere > file')
      await sync()
      t.equal(await textOf(writer), 'base\n')
      await writer.write('B', 0)
      t.equal(await a.sh('cat file'), 'Base\n')
      await writer.close()
      await sync()
      await holdsBeside(t, a, 'file', 'Base', ['from elsewhere'])
      await holdsBeside(t, b, 'file', 'from elsewhere', ['Base'])
    },

    async 'a writer that closes without writing lets the new version in'(t, { a, b, all, sync }) {
      await a.sh('echo base > file')
      await sync()
      const writer = await opened(t, a.path('file'), 'r+')
      await b.sh('echo from elsewhere > file')
      await sync()
      await writer.close()
      await sync()
      await allHold(t, all, { file: 'from elsewhere' })
    },

    async 'writes to an open file survive its deletion elsewhere'(t, { a, b, all, sync }) {
      await a.sh('echo base > file')
      await sync()
      const writer = await opened(t, a.path('file'), 'a')
      await b.sh('rm file')
      await sync()
      await writer.write('more\n')
      await writer.close()
      await sync()
      await allHold(t, all, { file: 'base\nmore' })
    },

    async 'a reader keeps the version it opened, while a new open sees the new one'(t, { a, b, sync }) {
      await a.sh('echo the first version > file')
      await sync()
      const reader = await opened(t, b.path('file'), 'r')
      await a.sh('echo second > file')
      await sync()
      t.equal(await b.sh('cat file'), 'second\n')
      t.equal(await textOf(reader), 'the first version\n')
      t.equal((await reader.stat()).size, 18)
    },
  })
})
