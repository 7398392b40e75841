/** Files that programs have open. Every write of a random run goes through here, and so into the ledger. */
import assert from 'node:assert/strict'
import { constants } from 'node:fs'
import { branchesIn, rowsOn } from './inspect.js'
import { contentOf, isLarge } from './ledger.js'

const { O_RDWR, O_TRUNC, O_WRONLY } = constants
/** After this long, a rewrite is published though its file is still open. */
const LONGEST_REWRITE_MS = 600_000

/** What the handles on one node have in common. */
class Draft {
  /** Whether the user deleted the file on this device. Only then may later writes vanish. */
  deleted = false
  /** The versions written since the last close or fsync. */
  unsaved = []
  /** Whether the file was emptied since the last close or fsync. */
  isRewrite = false
  /** When that was, if it had a saved version for other devices to go on showing. */
  privateSince = undefined
  /** The attributes that it had then. */
  emptied = undefined
  /** Whether a write has failed since then. The draft then goes into history, and the file stays as it was. */
  failed = false
}

export class OpenFile {
  constructor(run, machine, path, flags = O_RDWR) {
    const { kernel } = machine
    Object.assign(this, { run, machine, flags, fs: kernel.fs, ...kernel.open(path, flags) })
    this.draft = openOn(run, machine).find(({ node }) => node === this.node)?.draft ?? new Draft()
    run.handles.push(this)
  }

  /** Opens a file, or makes it, for as long as `change` takes. */
  static async briefly(run, machine, path, change) {
    const file = new OpenFile(run, machine, path, O_WRONLY)
    try {
      return await change(file)
    } finally {
      file.close()
    }
  }

  /** Writes a whole file as most programs do: opens it with O_TRUNC, writes and closes. */
  static async replace(run, machine, path, size) {
    const { kernel } = machine
    const seen = kernel.stat(path)
    const wait = seen && kernel.fs.beforeChanging(seen.node, 'emptying')
    if (wait) await run.world.time.finish(wait)
    const before = kernel.stat(path) ?? { size: 0 }
    const file = new OpenFile(run, machine, path, O_WRONLY | O_TRUNC)
    try {
      file.#fill(before, size)
    } finally {
      file.close()
    }
  }

  async rewrite(size) {
    await this.#prepare('emptying')
    const before = this.fs.attributes(this.node)
    this.fs.setAttributes(this.node, { size: 0 })
    return this.#fill(before, size)
  }

  /** Writes from `offset`, or from the end, until the file has a new size. */
  async extend(dice, offset) {
    const { before, bytes } = await this.#base()
    const start = Math.min(offset ?? Infinity, bytes.length)
    const data = dice.bytes(this.run.ledger.fresh(isLarge(bytes.length)) - start)
    const after = Buffer.concat([bytes.subarray(0, start), data])
    return this.#change(before, after, () => this.fs.write(this.handle, start, data))
  }

  /** Changes a few bytes, and leaves the size as it is. */
  async patch(dice) {
    // The ledger knows this version by its time, which no other may have.
    await this.run.world.time.run(1)
    const { before, bytes } = await this.#base()
    if (bytes.length < 8) return this.extend(dice)
    const [after, data] = [Buffer.from(bytes), dice.bytes(6)]
    const offset = dice.below(bytes.length - data.length + 1)
    data.copy(after, offset)
    return `${this.#change(before, after, () => this.fs.write(this.handle, offset, data))} at ${offset}`
  }

  /** Cuts a long file short, or pads a short one with zeros. */
  async truncate() {
    const { before, bytes } = await this.#base()
    const size = this.run.ledger.fresh()
    return this.#change(before, Buffer.concat([bytes], size), () =>
      this.fs.setAttributes(this.node, { size }),
    )
  }

  async sync() {
    const { world, ledger } = this.run
    this.checkRewriteIsPrivate()
    const synced = this.fs.sync(this.node)
    if (!this.draft.failed) this.#saved()
    await world.time.finish(synced)
    ledger.synced(this.machine)
  }

  close() {
    const { run, draft } = this
    this.checkRewriteIsPrivate()
    if (draft.failed) run.readers.noteShown(this.machine)
    run.handles.splice(run.handles.indexOf(this), 1)
    this.fs.release(this.handle)
    const isLast = !run.handles.some((file) => file.draft === draft)
    if (!draft.failed && (isLast || this.flags & O_TRUNC)) this.#saved()
  }

  /** No other device may show a rewrite that its program has not finished. */
  checkRewriteIsPrivate() {
    const { run, draft, machine } = this
    if (!(run.world.time.now - draft.privateSince < LONGEST_REWRITE_MS) || draft.failed) return
    // The draft of a file that has gone from the device is recovered at once.
    if (this.fs.attributes(this.node).links === 0) return
    for (const other of run.world.machines.filter((it) => it !== machine && draft.unsaved.length > 0)) {
      const shown = rowsOn(other).flatMap(branchesIn)
      const early = draft.unsaved.find((version) => shown.some(({ size }) => size === version.size))
      assert.ok(!early, `${other.name} shows an unfinished rewrite: ${early}`)
    }
  }

  /** The file has just been emptied, which gives up what its program had not saved. */
  #fill(before, size) {
    const { draft, run } = this
    if (before.size > 0 && draft.unsaved.length === 0) draft.privateSince ??= run.world.time.now
    for (const version of draft.unsaved.splice(0)) version.owed = false
    draft.isRewrite = true
    if (before.size > 0) draft.emptied = before
    return this.#change(before, contentOf(size), () => this.fs.write(this.handle, 0, contentOf(size)))
  }

  #saved() {
    Object.assign(this.draft, { unsaved: [], isRewrite: false, privateSince: undefined })
  }

  /** Waits as the mount does before it passes on a write or a truncation. */
  async #prepare(how) {
    const wait = this.fs.beforeChanging(this.node, how)
    if (wait) await this.run.world.time.finish(wait)
  }

  async #base() {
    await this.#prepare()
    const before = this.fs.attributes(this.node)
    const [version, another] = this.run.ledger.candidates(before)
    assert.ok(version, `${this.machine.name} shows a size that nobody wrote: ${before.size}`)
    if (another)
      throw Object.assign(new Error('the ledger cannot tell which version this is'), { code: 'EBUSY' })
    return { before, bytes: version.bytes }
  }

  #change(before, bytes, apply) {
    const { run, draft, machine } = this
    try {
      apply()
    } catch (error) {
      draft.failed ||= draft.isRewrite
      for (const version of draft.failed ? draft.unsaved : []) version.owed = false
      throw error
    }
    const replaced = before.size > 0 ? before : (draft.emptied ?? before)
    const version = run.ledger.wrote(machine, bytes, replaced, this.fs.attributes(this.node))
    if (draft.deleted || draft.failed) version.owed = false
    if (!version.isCommon) draft.unsaved.push(version)
    return `${before.size} becomes ${bytes.length}`
  }
}

export const openOn = ({ handles }, machine) => handles.filter((file) => file.machine === machine)

export function noteDeleted(run, machine, node) {
  for (const file of openOn(run, machine)) if (file.node === node) file.draft.deleted = true
}

/** Kills the daemon, runs `meanwhile`, and starts it again. That closes every file, and takes back no write. */
export async function crash(run, machine, { power = false, meanwhile } = {}) {
  const { world, ledger, handles } = run
  const files = openOn(run, machine)
  if (files.some(({ draft }) => draft.failed)) run.readers.noteShown(machine)
  for (const file of files) handles.splice(handles.indexOf(file), 1)
  const others = world.machines.filter((other) => other !== machine)
  if (power) ledger.lostPower(machine, others.flatMap(rowsOn).flatMap(branchesIn))
  machine.kill({ power })
  machine.disk.onOperation = () => {}
  meanwhile?.()
  await machine.start()
}
