/**
 * What a story sees of a device, whether it is simulated or real: one folder, and the commands that act on it.
 *
 *     async 'a delete arrives'(t, { a, b, part, meet }) {
 *       await a.write({ file: 'text' })
 *       await part()
 *       await b.remove('file')
 *       await meet()
 *       t.strictSame(await a.tree(), {})
 *     }
 *
 * A story is given a `Folder` for each device by name, and all of them as `all`. The devices begin connected.
 * `part()` lets them finish syncing and then disconnects them. `meet()` connects them and waits until they are in
 * step, and `meet(a, b)` does that for two alone. `sync()` is `part()` and then `meet()`.
 */
import { dirname, join } from 'node:path'

export const BITBOX_SUFFIX = /-[0-9a-f]{8}-[0-9a-f]{8}(?=(\.[^.]*)?$)/
export const FOLDER = '(folder)'
export const SPECIAL = '(special)'

/**
 * An adapter extends this class with the following. Paths are text, relative to the folder.
 *
 * - `entries(path)` gives `{name, type}` for each name, where the type is file, folder, symlink or special.
 * - `makeFolder(path)` also makes the folders above, if they are missing.
 * - `writeFile(path, data)`, `read(path)`, `move(from, to)`, `removeTree(path)`, `symlink(target, path)`, `readLink(path)`.
 * - `open(path, 'r' | 'r+')` gives `{read(), write(text, offset), size(), sync(), close()}`. 'a' appends.
 * - `call(method, path, args)` calls the control API.
 * - `conflicts()` lists those in the folder; `resolve(path, 'keep' | 'discard', version)`; `cat(path, version)`.
 */
export class Folder {
  constructor(name) {
    this.name = name
  }

  /** Writes each file in turn, and makes the folders above it. */
  async write(files) {
    for (const [path, data] of Object.entries(files)) {
      if (path.includes('/')) await this.makeFolder(dirname(path))
      await this.writeFile(path, data)
    }
  }

  async append(path, text) {
    const file = await this.open(path, 'a')
    await file.write(text)
    await file.close()
  }

  /** Saves as `sed -i` does, by renaming a new file over the old one. */
  async replace(path, text) {
    await this.writeFile('sedAbCdEf', text)
    await this.move('sedAbCdEf', path)
  }

  async mkdir(...paths) {
    for (const path of paths) await this.makeFolder(path)
  }

  async remove(...paths) {
    for (const path of paths) await this.removeTree(path)
  }

  /** Publishes what has been written, and waits until the connected devices have it. */
  wait() {
    return this.call('wait')
  }

  /** Every path beneath the folder, with the text of each file. */
  async tree(beneath = '') {
    const tree = {}
    for (const { name, type } of await this.entries(beneath)) {
      const path = join(beneath, name)
      if (type === 'folder') Object.assign(tree, { [path]: FOLDER }, await this.tree(path))
      else if (type === 'symlink') tree[path] = `-> ${await this.readLink(path)}`
      else tree[path] = type === 'file' ? await this.read(path) : SPECIAL
    }
    return tree
  }

  async paths() {
    return Object.keys(await this.tree()).sort()
  }

  /** The path of the file that holds this text. */
  async nameOf(text) {
    const found = Object.entries(await this.tree()).find(([, held]) => held === text)
    if (!found) throw new Error(`No file on ${this.name} holds "${text}"`)
    return found[0]
  }

  /** The one Bitbox name that shows beside a plain name. */
  async beside(plain) {
    const names = (await this.paths()).filter((it) => it !== plain && it.replace(BITBOX_SUFFIX, '') === plain)
    if (names.length !== 1) throw new Error(`Beside ${plain} on ${this.name} there is: ${names}`)
    return names[0]
  }

  status(path) {
    return this.call('pathStatus', path)
  }

  async id(path) {
    return (await this.status(path)).id
  }

  /** The version of each of a file's branches, by the device that wrote it. Empty if it has no conflict. */
  async branches(path) {
    const conflict = (await this.conflicts()).find((it) => it.path === path)
    return Object.fromEntries((conflict?.branches ?? []).map(({ device, version }) => [device, version]))
  }
}

/** What a story is given. `connect(names)` must resolve once these devices, and no others, are in step. */
export function sceneOf(all, connect) {
  const part = () => connect([])
  const meet = (...some) => connect((some.length > 0 ? some : all).map(({ name }) => name))
  const byName = Object.fromEntries(all.map((folder) => [folder.name, folder]))
  return { ...byName, all, part, meet, sync: () => part().then(() => meet()) }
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
