/**
 * Many short tests on one cluster. They run side by side, each in a folder of its own, and share every
 * `pause` and `resume`: `part` and `meet` return once all the running stories have called them.
 *
 *     await stories(t, ['a', 'b'], {
 *       async 'a delete arrives'(t, { a, b, part, meet }) {
 *         await a.sh('echo text > file')
 *         await part()
 *         await b.sh('rm file')
 *         await meet()
 *         t.strictSame(await a.tree(), {})
 *       },
 *     })
 */
import { mkdir, readdir, readFile, readlink } from 'node:fs/promises'
import { join } from 'node:path'
import { cluster, settle } from './harness.js'

/** Call it inside a test. Resolves to the devices, connected and settled, when every story has ended. */
export async function stories(t, names, tests) {
  const linked = await cluster(t, names, { linked: true })
  const devices = names.map((name) => linked[name])
  const tell = (command) => Promise.all(devices.slice(1).map((device) => device.run(command)))
  let paused = false
  const turn = async () => {
    if (paused) await tell('resume')
    await settle(...devices)
    if (!paused) await tell('pause')
    paused = !paused
  }

  const entries = Object.entries(tests).map(([name, story], index) => ({
    name,
    story,
    folder: `story-${index}`,
  }))
  for (const { folder } of entries) await mkdir(devices[0].path(folder))
  await settle(...devices)

  const barrier = new Barrier(entries.length, turn)
  const reach = (wanted) => async () => {
    if (paused === wanted) throw new Error('part and meet must alternate')
    await barrier.wait()
  }
  const [part, meet] = [reach(true), reach(false)]
  const sync = () => part().then(meet)
  t.jobs = entries.length
  await Promise.all(
    entries.map(({ name, story, folder }) => {
      const all = devices.map((device) => new Folder(device, folder))
      const byName = Object.fromEntries(all.map((it) => [it.name, it]))
      return t.test(name, { buffered: true }, (t) =>
        story(t, { ...byName, all, part, meet, sync }).finally(() => barrier.leave()),
      )
    }),
  )
  t.jobs = 1
  await (paused ? turn() : settle(...devices))
  return linked
}

/** Asserts that each of these folders holds just `expected`. */
export async function allHold(t, folders, expected) {
  for (const folder of folders) t.strictSame(await folder.tree(), expected, `on ${folder.name}`)
}

/** Asserts that the folders hold the same, and returns it. */
export async function agreed(t, [first, ...rest]) {
  const tree = await first.tree()
  await allHold(t, rest, tree)
  return tree
}

/** Asserts that a folder holds `plain` at `name`, `others` beside it under Bitbox names, and nothing else. */
export async function holdsBeside(t, folder, name, plain, others) {
  const { [name]: found, ...beside } = await folder.tree()
  t.equal(found, plain, `${name} on ${folder.name}`)
  t.strictSame(Object.values(beside).sort(), others, `beside it on ${folder.name}`)
  for (const other of Object.keys(beside)) t.equal(other.replace(BITBOX_SUFFIX, ''), name)
}

export const BITBOX_SUFFIX = /-[0-9a-f]{8}-[0-9a-f]{8}(?=(\.[^.]*)?$)/
export const FOLDER = '(folder)'
export const SPECIAL = '(special)'

/** One story's folder on one device. */
class Folder {
  constructor(device, folder) {
    Object.assign(this, { device, folder, name: device.name })
  }

  path(...names) {
    return this.device.path(this.folder, ...names)
  }

  sh(script, ...args) {
    return this.device.sh(`cd ${this.folder}\n${script}`, ...args)
  }

  /** Every path beneath the folder, with the text of each file. */
  async tree(beneath = '') {
    const tree = {}
    for (const entry of await readdir(this.path(beneath), { withFileTypes: true })) {
      const name = join(beneath, entry.name)
      if (entry.isDirectory()) Object.assign(tree, { [name]: FOLDER }, await this.tree(name))
      else if (entry.isSymbolicLink()) tree[name] = `-> ${await readlink(this.path(name))}`
      else
        tree[name] = entry.isFile() ? (await readFile(this.path(name), 'utf8')).replace(/\n$/, '') : SPECIAL
    }
    return tree
  }

  /** The name of the file that holds this text. */
  async nameOf(text) {
    const found = Object.entries(await this.tree()).find(([, held]) => held === text)
    if (!found) throw new Error(`No file on ${this.name} holds "${text}"`)
    return found[0]
  }

  status(name) {
    return this.device.json('status', this.path(name))
  }

  async id(name) {
    return (await this.status(name)).id
  }

  /** The version of each of a file's branches, by the device that wrote it. Empty if it has no conflict. */
  async branches(name) {
    const conflict = (await this.device.json('conflicts')).find(
      ({ path }) => path === join(this.folder, name),
    )
    return Object.fromEntries((conflict?.branches ?? []).map(({ device, version }) => [device, version]))
  }
}

/** Runs `action` whenever all who are left are waiting. */
class Barrier {
  #waiting = []

  constructor(parties, action) {
    Object.assign(this, { parties, action })
  }

  wait() {
    return new Promise((resolve) => {
      this.#waiting.push(resolve)
      this.#check()
    })
  }

  leave() {
    this.parties--
    this.#check()
  }

  #check() {
    if (this.parties === 0 || this.#waiting.length < this.parties) return
    const done = this.action()
    for (const resolve of this.#waiting.splice(0)) resolve(done)
  }
}
