import t from 'tap'
import { agreed, allHold, holdsBeside, stories } from './stories.js'

/** Gives `notes.txt` a branch from each of the writers. */
async function conflict({ a, b, part, meet }, writers = [a, b]) {
  await a.sh('echo base > notes.txt')
  await part()
  for (const device of writers) await device.sh(`echo by ${device.name} > notes.txt`)
  await meet()
}

async function resolve(device, flag, writer) {
  const versions = await device.branches('notes.txt')
  await device.sh('bbfs resolve notes.txt "$@"', flag, versions[writer])
}

t.test('conflicts', async (t) => {
  const { a, b, c } = await stories(t, ['a', 'b', 'c', 'd'], {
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
      const listed = (await c.device.json('conflicts')).find(({ path }) => path === `${c.folder}/notes.txt`)
      t.strictSame(listed.branches.map(({ device }) => device).sort(), ['a', 'b'])
      const versions = await a.branches('notes.txt')
      for (const branch of listed.branches) {
        t.match(branch, { version: versions[branch.device], user: String, time: /^\d{4}-.+T.+Z$/, size: 5 })
        t.equal(await c.sh('bbfs cat notes.txt --version "$1"', branch.version), `by ${branch.device}\n`)
      }
    },

    async 'resolve --keep on one device ends the conflict on all'(t, story) {
      const { a, b, c, all, sync } = story
      await conflict(story, [a, b, c])
      const versions = await a.branches('notes.txt')
      await a.sh('bbfs resolve notes.txt --keep "$1"', versions.b)
      await sync()
      await allHold(t, all, { 'notes.txt': 'by b' })
      t.strictSame(await c.branches('notes.txt'), {})
      t.equal(await a.sh('bbfs cat notes.txt --version "$1"', versions.a), 'by a\n', 'history has the rest')
    },

    async 'resolve --discard drops one branch of three, also for its writer'(t, story) {
      const { a, b, c, d, sync } = story
      await conflict(story, [a, b, c])
      await resolve(d, '--discard', 'c')
      await sync()
      await holdsBeside(t, a, 'notes.txt', 'by a', ['by b'])
      await holdsBeside(t, b, 'notes.txt', 'by b', ['by a'])
      t.strictSame(Object.values(await agreed(t, [c, d])).sort(), ['by a', 'by b'])
    },

    async 'deleting the file beside discards that branch everywhere'(t, story) {
      await conflict(story)
      await story.a.sh('rm notes-*.txt')
      await story.sync()
      await allHold(t, story.all, { 'notes.txt': 'by a' })
    },

    async 'moving the file beside over the plain name keeps that branch everywhere'(t, story) {
      const { a, b, all, sync } = story
      await conflict(story)
      const id = await a.id('notes.txt')
      t.equal(await a.sh('mv notes-*.txt notes.txt; cat *'), 'by b\n')
      await sync()
      await allHold(t, all, { 'notes.txt': 'by b' })
      t.match(await b.status('notes.txt'), { id, conflict: false })
    },

    async 'moving the file beside to a new name keeps both as ordinary files'(t, story) {
      await conflict(story)
      await story.a.sh('mv notes-*.txt theirs.txt')
      await story.sync()
      await allHold(t, story.all, { 'notes.txt': 'by a', 'theirs.txt': 'by b' })
    },

    async 'merging by hand and deleting the file beside leaves the merged text'(t, story) {
      await conflict(story)
      await story.a.sh('cat notes-*.txt >> notes.txt; rm notes-*.txt')
      await story.sync()
      await allHold(t, story.all, { 'notes.txt': 'by a\nby b' })
    },

    async 'two people who keep different branches at once still have both'(t, story) {
      const { a, b, all, part, meet } = story
      await conflict(story)
      await part()
      await resolve(a, '--keep', 'b')
      await resolve(b, '--keep', 'a')
      await meet()
      for (const device of all) t.strictSame(Object.values(await device.tree()).sort(), ['by a', 'by b'])
    },

    async "two people who delete each other's branch at once keep their own"(t, story) {
      const { a, b, part, meet } = story
      await conflict(story)
      await part()
      for (const device of [a, b]) await device.sh('rm notes-*.txt')
      await meet()
      await holdsBeside(t, a, 'notes.txt', 'by a', ['by b'])
      await holdsBeside(t, b, 'notes.txt', 'by b', ['by a'])
    },

    async 'two people who keep the same branch at once end the conflict'(t, story) {
      const { a, b, all, part, meet } = story
      await conflict(story)
      await part()
      for (const device of [a, b]) await resolve(device, '--keep', 'a')
      await meet()
      await allHold(t, all, { 'notes.txt': 'by a' })
    },

    async 'an edit survives a resolution that had not seen it'(t, story) {
      const { a, b, part, meet } = story
      await conflict(story)
      await part()
      await a.sh('rm notes-*.txt')
      await b.sh('echo later > notes.txt')
      await meet()
      await holdsBeside(t, a, 'notes.txt', 'by a', ['later'])
      await holdsBeside(t, b, 'notes.txt', 'later', ['by a'])
    },

    async 'editing and renaming a file in conflict breeds no further copies'(t, story) {
      const { a, b, c, part, meet } = story
      await conflict(story)
      await part()
      await a.sh('echo a again > notes.txt; sed -i s/again/thrice/ notes.txt')
      await b.sh('echo b again > notes.txt')
      await c.sh('mv notes.txt renamed.txt')
      await meet()
      await holdsBeside(t, a, 'renamed.txt', 'a thrice', ['b again'])
      await holdsBeside(t, b, 'renamed.txt', 'b again', ['a thrice'])
      t.strictSame(Object.values(await c.tree()).sort(), ['a thrice', 'b again'])
    },

    async 'rm -r removes a folder with a conflict in it, everywhere'(t, { a, b, all, part, meet, sync }) {
      await a.sh('mkdir folder; echo base > folder/file')
      await part()
      for (const device of [a, b]) await device.sh(`echo by ${device.name} > folder/file`)
      await meet()
      await a.sh('rm -r folder')
      await sync()
      await allHold(t, all, {})
    },
  })

  await t.test('afterwards the devices show one version and one history graph', async (t) => {
    const version = async (device) => (await device.json('status')).stores[0].version
    const graph = async (device) => (await device.json('log')).sort((x, y) => (x.id < y.id ? -1 : 1))
    const [before, commits] = [await version(a), await graph(a)]
    for (const device of [b, c]) {
      t.equal(await version(device), before)
      t.strictSame(await graph(device), commits)
    }

    const ids = new Set(commits.map(({ id }) => id))
    t.ok(
      commits.every(({ parents }) => parents.every((parent) => ids.has(parent))),
      'every parent is listed',
    )
    t.ok(
      commits.some(({ parents }) => parents.length > 1),
      'concurrent lines of work join',
    )
    t.strictSame([...new Set(commits.map(({ device }) => device))].sort(), ['a', 'b', 'c', 'd'])

    await a.sh('echo more > file; bbfs wait')
    t.not(await version(a), before, 'a change makes a new version')
  })
})
