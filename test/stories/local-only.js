/** Files that stay on one device: those that rules ignore, those of editors, and special files. */
import { once } from 'node:events'
import { createServer } from 'node:net'
import { allHold, FOLDER, SPECIAL } from './folder.js'

const RULES = '*.log\r\n# a comment\r\ncafé/\r\n'
const ENCODINGS = {
  CRLF: Buffer.from(RULES),
  'a byte-order mark': Buffer.from(`\ufeff${RULES.replaceAll('\r', '')}`),
  'UTF-16LE': Buffer.from(`\ufeff${RULES}`, 'utf16le'),
  'UTF-16BE': Buffer.from(`\ufeff${RULES}`, 'utf16le').swap16(),
}

/** The same text at each of these paths. */
const each = (paths, text = 'text') => Object.fromEntries(paths.map((path) => [path, text]))

const encodings = Object.entries(ENCODINGS).map(([encoding, bytes]) => [
  `rules saved with ${encoding} apply on another device`,
  async (t, { a, b, sync }) => {
    await a.write({ '.bbfsignore': bytes })
    await sync()
    await b.write(each(['run.log', 'café/file', 'shared']))
    await sync()
    t.strictSame(await a.paths(), ['.bbfsignore', 'shared'])
    t.strictSame(await b.paths(), ['.bbfsignore', 'café', 'café/file', 'run.log', 'shared'])
  },
])

export const stories = {
  ...Object.fromEntries(encodings),

  async 'each device has its own ignored file, and they never conflict'(t, { a, all, sync }) {
    await a.write({ '.bbfsignore': '*.log' })
    await sync()
    for (const device of all) {
      await device.write({ 'x.log': device.name })
      await device.move('x.log', 'y.log')
      await device.append('y.log', '\n2')
    }
    await sync()
    for (const device of all)
      await allHold(t, [device], { '.bbfsignore': '*.log', 'y.log': `${device.name}\n2` })
  },

  async 'a rule applies to the very next file'(t, { a, b, sync }) {
    await a.write({ '.bbfsignore': 'build/', 'build/file': 'text' })
    await sync()
    t.strictSame(await b.paths(), ['.bbfsignore'])
  },

  async 'nested rules apply beneath their folder, and overrule those above'(t, { a, b, sync }) {
    await a.mkdir('in/deep')
    await a.write({ '.bbfsignore': '*.log\n', 'in/.bbfsignore': '!keep.log\n/here\n' })
    await sync()
    for (const folder of ['', 'in/', 'in/deep/'])
      await b.write(each(['keep.log', 'other.log', 'here'].map((name) => folder + name)))
    await sync()
    const files = ['.bbfsignore', 'here', 'in/.bbfsignore', 'in/keep.log', 'in/deep/here', 'in/deep/keep.log']
    t.strictSame(await a.paths(), [...files, 'in', 'in/deep'].sort())
  },

  async 'adding a rule deletes nothing, and a shared file stays shared'(t, { a, b, all, sync }) {
    await a.write(each(['edited.log', 'saved.log', 'kept.log', 'build/file'], 'old'))
    await sync()
    await b.write({ '.bbfsignore': '*.log\nbuild/' })
    await sync()
    await a.write({ 'edited.log': 'new' })
    await a.replace('saved.log', 'new')
    await sync()
    const logs = { 'edited.log': 'new', 'saved.log': 'new', 'kept.log': 'old' }
    await allHold(t, all, { '.bbfsignore': '*.log\nbuild/', build: FOLDER, 'build/file': 'old', ...logs })
  },

  async 'removing a rule publishes what it covered, from every device'(t, { a, b, all, sync }) {
    await a.write({ '.bbfsignore': '*.log\nbuild/' })
    await sync()
    await a.write({ 'a.log': '1' })
    await b.write({ 'build/deep/file': '2' })
    await sync()
    await a.remove('.bbfsignore')
    await sync()
    await allHold(t, all, { 'a.log': '1', build: FOLDER, 'build/deep': FOLDER, 'build/deep/file': '2' })
  },

  async 'saving the rules again publishes nothing'(t, { a, b, sync }) {
    await a.write({ '.bbfsignore': '*.log' })
    await sync()
    await a.write({ 'a.log': 'private' })
    await sync()
    await a.move('.bbfsignore', '.bbfsignore~')
    await a.write({ '.bbfsignore': '*.log\n*.o\n' })
    await a.remove('.bbfsignore~')
    await sync()
    t.strictSame(await b.paths(), ['.bbfsignore'])
  },

  async 'renaming an ignored file to an ordinary name publishes it'(t, { a, all, sync }) {
    await a.write({ '.bbfsignore': '*.log' })
    await sync()
    await a.write({ 'run.log': 'text' })
    await sync()
    await a.move('run.log', 'run.txt')
    await sync()
    await allHold(t, all, { '.bbfsignore': '*.log', 'run.txt': 'text' })
  },

  async 'swap files, lock files and a trash folder stay on their device'(t, { a, b, sync }) {
    const files = ['.doc.swp', '.doc.swo', '#doc#', '.~lock.doc.odt#', '~$doc.docx', '.Trash-1000/file']
    await a.symlink('me@host.1', '.#doc')
    await a.write(each(['doc', ...files]))
    await sync()
    t.strictSame(await a.paths(), [...files, '.#doc', '.Trash-1000', 'doc'].sort())
    t.strictSame(await b.tree(), { doc: 'text' })
  },

  async 'a file in the trash is deleted for others, and comes back with its id'(t, { a, b, all, sync }) {
    await a.write({ file: 'text' })
    await sync()
    const id = await b.id('file')
    await a.mkdir('.Trash-1000/files')
    await a.move('file', '.Trash-1000/files/file')
    await sync()
    t.strictSame(await b.tree(), {})
    t.equal(await a.read('.Trash-1000/files/file'), 'text')
    await a.move('.Trash-1000/files/file', 'file')
    await a.remove('.Trash-1000')
    await sync()
    await allHold(t, all, { file: 'text' })
    t.equal(await b.id('file'), id)
  },

  async 'a folder in the trash is deleted for others, and comes back whole'(t, { a, b, all, sync }) {
    await a.mkdir('top/empty')
    await a.write({ 'top/file': '1', 'top/inner/file': '2' })
    await a.symlink('file', 'top/link')
    await sync()
    const [tree, id] = [await b.tree(), await b.id('top/inner/file')]
    await a.mkdir('.Trash-1000/files')
    await a.move('top', '.Trash-1000/files/top')
    await sync()
    t.strictSame(await b.tree(), {})
    t.equal(await a.read('.Trash-1000/files/top/inner/file'), '2')
    await a.move('.Trash-1000/files/top', 'top')
    await a.remove('.Trash-1000')
    await sync()
    await allHold(t, all, tree)
    t.equal(await b.id('top/inner/file'), id)
  },

  async 'an edit survives a concurrent move to the trash'(t, { a, b, part, meet }) {
    await a.write({ file: 'base' })
    await part()
    await a.mkdir('.Trash-1000')
    await a.move('file', '.Trash-1000/file')
    await b.write({ file: 'edited' })
    await meet()
    t.strictSame(await a.tree(), { file: 'edited', '.Trash-1000': FOLDER, '.Trash-1000/file': 'base' })
    t.strictSame(await b.tree(), { file: 'edited' })
  },
}

export const realOnly = {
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
}
