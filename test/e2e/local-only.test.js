import { once } from 'node:events'
import { writeFile } from 'node:fs/promises'
import { createServer } from 'node:net'
import t from 'tap'
import { allHold, FOLDER, SPECIAL, stories } from './stories.js'

const RULES = '*.log\r\n# a comment\r\ncafé/\r\n'
const ENCODINGS = {
  CRLF: Buffer.from(RULES),
  'a byte-order mark': Buffer.from(`\ufeff${RULES.replaceAll('\r', '')}`),
  'UTF-16LE': Buffer.from(`\ufeff${RULES}`, 'utf16le'),
  'UTF-16BE': Buffer.from(`\ufeff${RULES}`, 'utf16le').swap16(),
}

const names = async (folder) => Object.keys(await folder.tree()).sort()

const encodings = Object.entries(ENCODINGS).map(([encoding, bytes]) => [
  `rules saved with ${encoding} apply on another device`,
  async (t, { a, b, sync }) => {
    await writeFile(a.path('.bbfsignore'), bytes)
    await sync()
    await b.sh('mkdir café; echo text | tee run.log café/file shared')
    await sync()
    t.strictSame(await names(a), ['.bbfsignore', 'shared'])
    t.strictSame(await names(b), ['.bbfsignore', 'café', 'café/file', 'run.log', 'shared'])
  },
])

t.test('files that stay on one device', async (t) => {
  await stories(t, ['a', 'b'], {
    ...Object.fromEntries(encodings),

    async 'each device has its own ignored file, and they never conflict'(t, { a, all, sync }) {
      await a.sh('echo "*.log" > .bbfsignore')
      await sync()
      for (const device of all)
        await device.sh(`echo ${device.name} > x.log; mv x.log y.log; echo 2 >> y.log`)
      await sync()
      for (const device of all)
        await allHold(t, [device], { '.bbfsignore': '*.log', 'y.log': `${device.name}\n2` })
    },

    async 'a rule applies to the very next file'(t, { a, b, sync }) {
      await a.sh('echo build/ > .bbfsignore; mkdir build; echo text > build/file')
      await sync()
      t.strictSame(await names(b), ['.bbfsignore'])
    },

    async 'nested rules apply beneath their folder, and overrule those above'(t, { a, b, sync }) {
      await a.sh(
        `mkdir -p in/deep; echo '*.log' > .bbfsignore; printf '!keep.log\\n/here\\n' > in/.bbfsignore`,
      )
      await sync()
      await b.sh('echo text | tee {.,in,in/deep}/{keep.log,other.log,here}')
      await sync()
      const files = [
        '.bbfsignore',
        'here',
        'in/.bbfsignore',
        'in/keep.log',
        'in/deep/here',
        'in/deep/keep.log',
      ]
      t.strictSame(await names(a), [...files, 'in', 'in/deep'].sort())
    },

    async 'adding a rule deletes nothing, and a shared file stays shared'(t, { a, b, all, sync }) {
      await a.sh('mkdir build; echo old | tee edited.log saved.log kept.log build/file')
      await sync()
      await b.sh(`printf '*.log\\nbuild/\\n' > .bbfsignore`)
      await sync()
      await a.sh('echo new > edited.log; sed -i s/old/new/ saved.log')
      await sync()
      const logs = { 'edited.log': 'new', 'saved.log': 'new', 'kept.log': 'old' }
      await allHold(t, all, { '.bbfsignore': '*.log\nbuild/', build: FOLDER, 'build/file': 'old', ...logs })
    },

    async 'removing a rule publishes what it covered, from every device'(t, { a, b, all, sync }) {
      await a.sh(`printf '*.log\\nbuild/\\n' > .bbfsignore`)
      await sync()
      await a.sh('echo 1 > a.log')
      await b.sh('mkdir -p build/deep; echo 2 > build/deep/file')
      await sync()
      await a.sh('rm .bbfsignore')
      await sync()
      await allHold(t, all, { 'a.log': '1', build: FOLDER, 'build/deep': FOLDER, 'build/deep/file': '2' })
    },

    async 'saving the rules again publishes nothing'(t, { a, b, sync }) {
      await a.sh(`echo '*.log' > .bbfsignore`)
      await sync()
      await a.sh('echo private > a.log')
      await sync()
      await a.sh(`mv .bbfsignore .bbfsignore~; printf '*.log\\n*.o\\n' > .bbfsignore; rm .bbfsignore~`)
      await sync()
      t.strictSame(await names(b), ['.bbfsignore'])
    },

    async 'renaming an ignored file to an ordinary name publishes it'(t, { a, all, sync }) {
      await a.sh(`echo '*.log' > .bbfsignore`)
      await sync()
      await a.sh('echo text > run.log')
      await sync()
      await a.sh('mv run.log run.txt')
      await sync()
      await allHold(t, all, { '.bbfsignore': '*.log', 'run.txt': 'text' })
    },

    async 'swap files, lock files and a trash folder stay on their device'(t, { a, b, sync }) {
      const files = ['.doc.swp', '.doc.swo', '#doc#', '.~lock.doc.odt#', '~$doc.docx', '.Trash-1000/file']
      await a.sh('mkdir .Trash-1000; ln -s me@host.1 .#doc; echo text | tee doc "$@"', ...files)
      await sync()
      t.strictSame(await names(a), [...files, '.#doc', '.Trash-1000', 'doc'].sort())
      t.strictSame(await b.tree(), { doc: 'text' })
    },

    async 'sockets and FIFOs work, and stay on their device'(t, { a, b, sync }) {
      const server = createServer().listen(a.path('socket'))
      t.teardown(() => server.close())
      await once(server, 'listening')
      t.equal(await a.sh('mkfifo fifo; echo through > fifo & cat fifo'), 'through\n')
      await sync()
      t.strictSame(await a.tree(), { fifo: SPECIAL, socket: SPECIAL })
      t.strictSame(await b.tree(), {})
    },

    async 'a device node stays on its device'(t, { a, b, sync }) {
      // Device 0:0 is the one that needs no privilege to make.
      await a.sh('mknod node c 0 0')
      await sync()
      t.equal(await a.sh('stat -c %F node'), 'character special file\n')
      t.strictSame(await b.tree(), {})
    },

    async 'a file in the trash is deleted for others, and comes back with its id'(t, { a, b, all, sync }) {
      await a.sh('echo text > file')
      await sync()
      const id = await b.id('file')
      await a.sh('mkdir -p .Trash-1000/files; mv file .Trash-1000/files/')
      await sync()
      t.strictSame(await b.tree(), {})
      t.equal(await a.sh('cat .Trash-1000/files/file'), 'text\n')
      await a.sh('mv .Trash-1000/files/file .; rm -r .Trash-1000')
      await sync()
      await allHold(t, all, { file: 'text' })
      t.equal(await b.id('file'), id)
    },

    async 'a folder in the trash is deleted for others, and comes back whole'(t, { a, b, all, sync }) {
      await a.sh(
        'mkdir -p top/inner top/empty; echo 1 > top/file; echo 2 > top/inner/file; ln -s file top/link',
      )
      await sync()
      const [tree, id] = [await b.tree(), await b.id('top/inner/file')]
      await a.sh('mkdir -p .Trash-1000/files; mv top .Trash-1000/files/')
      await sync()
      t.strictSame(await b.tree(), {})
      t.equal(await a.sh('cat .Trash-1000/files/top/inner/file'), '2\n')
      await a.sh('mv .Trash-1000/files/top .; rm -r .Trash-1000')
      await sync()
      await allHold(t, all, tree)
      t.equal(await b.id('top/inner/file'), id)
    },

    async 'an edit survives a concurrent move to the trash'(t, { a, b, part, meet }) {
      await a.sh('echo base > file')
      await part()
      await a.sh('mkdir .Trash-1000; mv file .Trash-1000/')
      await b.sh('echo edited > file')
      await meet()
      t.strictSame(await a.tree(), { file: 'edited', '.Trash-1000': FOLDER, '.Trash-1000/file': 'base' })
      t.strictSame(await b.tree(), { file: 'edited' })
    },
  })
})
