/** A file with several branches, and each way to end that. These stories need four devices. */
import { agreed, allHold, holdsBeside } from './folder.js'

/** Gives `notes.txt` a branch from each of the writers. */
async function conflict({ a, b, part, meet }, writers = [a, b]) {
  await a.write({ 'notes.txt': 'base' })
  await part()
  for (const device of writers) await device.write({ 'notes.txt': `by ${device.name}` })
  await meet()
}

async function resolve(device, how, writer) {
  const versions = await device.branches('notes.txt')
  await device.resolve('notes.txt', how, versions[writer])
}

const removeBeside = async (device) => device.remove(await device.beside('notes.txt'))

export const stories = {
  async 'writers keep their own branch at the plain name, and the others agree on one'(t, story) {
    const { a, b, c, d } = story
    await conflict(story)
    await holdsBeside(t, a, 'notes.txt', 'by a', ['by b'])
    await holdsBeside(t, b, 'notes.txt', 'by b', ['by a'])
    const plain = (await agreed(t, [c, d]))['notes.txt']
    await holdsBeside(t, c, 'notes.txt', plain, [plain === 'by a' ? 'by b' : 'by a'])
  },

  async 'conflicts lists the branches, and cat prints each'(t, story) {
    const { a, c } = story
    await conflict(story)
    const listed = (await c.conflicts()).find(({ path }) => path === 'notes.txt')
    t.strictSame(listed.branches.map(({ device }) => device).sort(), ['a', 'b'])
    const versions = await a.branches('notes.txt')
    for (const branch of listed.branches) {
      t.match(branch, { version: versions[branch.device], user: String, time: /^\d{4}-.+T.+Z$/, size: 4 })
      t.equal(await c.cat('notes.txt', branch.version), `by ${branch.device}`)
    }
  },

  async 'resolve --keep on one device ends the conflict on all'(t, story) {
    const { a, b, c, all, sync } = story
    await conflict(story, [a, b, c])
    const versions = await a.branches('notes.txt')
    await a.resolve('notes.txt', 'keep', versions.b)
    await sync()
    await allHold(t, all, { 'notes.txt': 'by b' })
    t.strictSame(await c.branches('notes.txt'), {})
    t.equal(await a.cat('notes.txt', versions.a), 'by a', 'history has the rest')
  },

  async 'resolve --discard drops one branch of three, also for its writer'(t, story) {
    const { a, b, c, d, sync } = story
    await conflict(story, [a, b, c])
    await resolve(d, 'discard', 'c')
    await sync()
    await holdsBeside(t, a, 'notes.txt', 'by a', ['by b'])
    await holdsBeside(t, b, 'notes.txt', 'by b', ['by a'])
    t.strictSame(Object.values(await agreed(t, [c, d])).sort(), ['by a', 'by b'])
  },

  async 'deleting the file beside discards that branch everywhere'(t, story) {
    await conflict(story)
    await removeBeside(story.a)
    await story.sync()
    await allHold(t, story.all, { 'notes.txt': 'by a' })
  },

  async 'moving the file beside over the plain name keeps that branch everywhere'(t, story) {
    const { a, b, all, sync } = story
    await conflict(story)
    const id = await a.id('notes.txt')
    await a.move(await a.beside('notes.txt'), 'notes.txt')
    await allHold(t, [a], { 'notes.txt': 'by b' })
    await sync()
    await allHold(t, all, { 'notes.txt': 'by b' })
    t.match(await b.status('notes.txt'), { id, conflict: false })
  },

  async 'moving the file beside to a new name keeps both as ordinary files'(t, story) {
    await conflict(story)
    await story.a.move(await story.a.beside('notes.txt'), 'theirs.txt')
    await story.sync()
    await allHold(t, story.all, { 'notes.txt': 'by a', 'theirs.txt': 'by b' })
  },

  async 'merging by hand and deleting the file beside leaves the merged text'(t, story) {
    await conflict(story)
    const { a } = story
    await a.append('notes.txt', `\n${await a.read(await a.beside('notes.txt'))}`)
    await removeBeside(a)
    await story.sync()
    await allHold(t, story.all, { 'notes.txt': 'by a\nby b' })
  },

  async 'two people who keep different branches at once still have both'(t, story) {
    const { a, b, all, part, meet } = story
    await conflict(story)
    await part()
    await resolve(a, 'keep', 'b')
    await resolve(b, 'keep', 'a')
    await meet()
    for (const device of all) t.strictSame(Object.values(await device.tree()).sort(), ['by a', 'by b'])
  },

  async "two people who delete each other's branch at once keep their own"(t, story) {
    const { a, b, part, meet } = story
    await conflict(story)
    await part()
    for (const device of [a, b]) await removeBeside(device)
    await meet()
    await holdsBeside(t, a, 'notes.txt', 'by a', ['by b'])
    await holdsBeside(t, b, 'notes.txt', 'by b', ['by a'])
  },

  async 'two people who keep the same branch at once end the conflict'(t, story) {
    const { a, b, all, part, meet } = story
    await conflict(story)
    await part()
    for (const device of [a, b]) await resolve(device, 'keep', 'a')
    await meet()
    await allHold(t, all, { 'notes.txt': 'by a' })
  },

  async 'an edit survives a resolution that had not seen it'(t, story) {
    const { a, b, part, meet } = story
    await conflict(story)
    await part()
    await removeBeside(a)
    await b.write({ 'notes.txt': 'later' })
    await meet()
    await holdsBeside(t, a, 'notes.txt', 'by a', ['later'])
    await holdsBeside(t, b, 'notes.txt', 'later', ['by a'])
  },

  async 'editing and renaming a file in conflict breeds no further copies'(t, story) {
    const { a, b, c, part, meet } = story
    await conflict(story)
    await part()
    await a.write({ 'notes.txt': 'a again' })
    await a.replace('notes.txt', 'a thrice')
    await b.write({ 'notes.txt': 'b again' })
    await c.move('notes.txt', 'renamed.txt')
    await meet()
    await holdsBeside(t, a, 'renamed.txt', 'a thrice', ['b again'])
    await holdsBeside(t, b, 'renamed.txt', 'b again', ['a thrice'])
    t.strictSame(Object.values(await c.tree()).sort(), ['a thrice', 'b again'])
  },

  async 'rm -r removes a folder with a conflict in it, everywhere'(t, { a, b, all, part, meet, sync }) {
    await a.write({ 'folder/file': 'base' })
    await part()
    for (const device of [a, b]) await device.write({ 'folder/file': `by ${device.name}` })
    await meet()
    await a.remove('folder')
    await sync()
    await allHold(t, all, {})
  },
}
