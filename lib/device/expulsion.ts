import type { Call, Path } from '../daemon/api.js'
import { bodyKey, branchesOf } from '../model/branches.js'
import { UserError } from '../model/errors.js'
import { kindOf } from '../model/ids.js'
import { isCopy } from '../replica/holdings.js'
import type { Replica } from '../replica/replica.js'
import { sameRef, type Row } from '../replica/rows.js'
import type { Store } from '../replica/stores.js'
import { Timers } from '../replica/timers.js'
import type { Holding } from '../sync/messages.js'
import type { Sync } from '../sync/sync.js'
import type { Vfs } from '../vfs/vfs.js'
import type { Garbage } from './garbage.js'
import { describe, locate } from './paths.js'
import { count, pathText } from './wording.js'

interface Copy extends Holding {
  readonly row: Row
}

const STEP = 512
const EXAMPLES = 3
const SHED_MS = 10 * 60_000

/**
 * Takes subtrees off this device and brings them back. It writes no record. Content is dropped only on a peer's
 * fresh word that it keeps a copy; what has no such word stays on disk, hidden, until it does.
 */
export class Expulsion {
  private readonly timers: Timers

  constructor(
    private readonly replica: Replica,
    private readonly vfs: Vfs,
    private readonly sync: Sync,
    private readonly garbage: Garbage,
  ) {
    this.timers = new Timers(replica.env.clock)
    sync.peers.met.on(() => this.shedLater())
    sync.exchange.advanced.on(() => this.shedLater())
  }

  list(): string[] {
    return this.replica.holdings
      .marked('expelled')
      .filter((row) => row.slot)
      .map((row) => describe(this.replica, row))
      .sort()
  }

  async expel(path: Path, force: boolean, call: Call): Promise<void> {
    const { objects, holdings, database } = this.replica
    if (path.length === 0) {
      throw new UserError('The whole folder cannot be expelled. Name something in it, or run: bbfs unmount')
    }
    await this.vfs.publish()
    const { row: top, branch } = locate(this.replica, path)
    if (branch)
      throw new UserError(`${pathText(path)} is a conflict branch. Expel its file, or see: bbfs conflicts`)
    if (top.local) {
      throw new UserError(
        `${pathText(path)} is only on this device and is never synced. To free its space, delete it.`,
      )
    }
    await this.sync.provider.whileLeaving(top, async () => {
      call.progress('Checking that other devices keep a copy')
      if (!force) await this.requireCopies(top, path)
      database.transact(() => holdings.setPresence(objects.reload(top), 'expelled'))
    })
    call.progress('Freeing disk space')
    await this.shed(top, force)
    await holdings.reviewer.drain()
    await this.garbage.collect()
  }

  /** Beneath an expelled folder, the folders on the way come back and all beside the way stays expelled. */
  admit(path: Path): void {
    const { objects, holdings, entries, database } = this.replica
    locate(this.replica, path)
    database.transact(() => {
      const way = entries.along(path).map(({ row }) => row)
      const top = way.at(-1) ?? objects.rootFolder()
      let expelled = false
      for (const [depth, row] of way.entries()) {
        expelled ||= row.presence === 'expelled'
        const next = way[depth + 1]
        if (!expelled) continue
        for (const child of next ? objects.children(objects.inner(row)) : []) {
          if (next && !sameRef(child, next) && !child.local) holdings.setPresence(child, 'expelled')
        }
        if (row.presence === 'expelled') holdings.setPresence(objects.reload(row), undefined)
      }
      for (const row of holdings.marked('expelled')) {
        if ([...objects.lineage(row)].some((above) => sameRef(above, top)))
          holdings.setPresence(row, undefined)
      }
    })
  }

  stop(): void {
    this.timers.stop()
  }

  private async requireCopies(top: Row, path: Path): Promise<void> {
    const { objects } = this.replica
    const refuse = (reason: string, rows: Row[], total: number, remedy: string): never => {
      const names =
        rows.map((row) => describe(this.replica, row)).join(', ') + (total > rows.length ? ', ...' : '')
      throw new UserError(`${pathText(path)} was not expelled: ${reason} (${names}). ${remedy}`)
    }
    const written = [...new Set([...this.vfs.files.nodesBeingWritten(), ...this.vfs.publisher.pending])]
      .flatMap((node) => this.vfs.nodes.rowOf(node) ?? [])
      .filter((row) => [...objects.lineage(row)].some((above) => sameRef(above, top)))
    if (written.length > 0) {
      refuse(
        'a program is writing there',
        written.slice(0, EXAMPLES),
        written.length,
        'Close it and try again.',
      )
    }
    const sole: Row[] = []
    let [total, local] = [0, 0]
    for await (const copies of this.copiesBeneath(top)) {
      const kept = await this.keptElsewhere(copies)
      for (const row of new Set(copies.filter((copy) => !kept.has(copy)).map((copy) => copy.row))) {
        if (total++ < EXAMPLES) sole.push(row)
        if (row.local) local++
      }
    }
    if (total === 0) return
    const remedy =
      local > 0
        ? `Ignored files (${local} of these) are never synced: move or delete them`
        : 'Bring another device online and run `bbfs wait`'
    refuse(
      `no connected device has ${count(total, 'file')}`,
      sole,
      total,
      `${remedy}, or use --force to lose them.`,
    )
  }

  /** Drops what a peer keeps or, if forced, everything. Returns whether anything was dropped. */
  private async shed(top: Row, force: boolean): Promise<boolean> {
    const { objects, holdings, database, tree } = this.replica
    let dropped = false
    await this.sync.provider.whileLeaving(top, async () => {
      for await (const copies of this.copiesBeneath(top)) {
        const kept = force ? new Set(copies) : await this.keptElsewhere(copies)
        database.transact(() => {
          for (const copy of kept) {
            const row = objects.get(copy.row)
            if (!row || holdings.presenceOf(row) !== 'expelled') continue
            if (row.local) tree.erase(row)
            else holdings.unhold(row, [bodyKey(copy)])
            dropped = true
          }
        })
      }
    })
    return dropped
  }

  /** Content can come to lie beneath an expelled folder by another device's move. */
  private shedLater(): void {
    const { holdings, env } = this.replica
    if (this.timers.has('shed') || holdings.marked('expelled').length === 0) return
    const shedAll = async (): Promise<void> => {
      let dropped = false
      for (const top of holdings.marked('expelled')) dropped = (await this.shed(top, false)) || dropped
      if (dropped) await this.garbage.collect()
    }
    this.timers.once('shed', SHED_MS, () => {
      shedAll().catch((error: unknown) => env.log.warn('cannot free expelled content', error))
    })
  }

  /** The current content that is here, in batches that each lie in one store. */
  private async *copiesBeneath(top: Row): AsyncGenerator<Copy[]> {
    let copies: Copy[] = []
    let steps = 0
    for (const row of this.replica.objects.subtree(this.replica.objects.reload(top))) {
      if (++steps % STEP === 0 || (copies[0] && copies[0].row.store !== row.store)) {
        yield copies
        copies = []
        await this.replica.env.clock.pause()
      }
      if (kindOf(row.id) !== 'file') continue
      for (const { version } of branchesOf(row.state)) {
        const { content } = version.value
        if (isCopy(row, version.value)) copies.push({ row, object: row.id, content })
      }
    }
    yield copies
  }

  private async keptElsewhere(copies: Copy[]): Promise<Set<Copy>> {
    const kept = new Set<Copy>()
    const store: Store | undefined = copies[0] && this.replica.stores.get(copies[0].row.store)
    for (const peer of store ? this.sync.peers.in(store) : []) {
      const holdings = copies.filter((copy) => !copy.row.local && !kept.has(copy))
      if (!store || holdings.length === 0) break
      const reply = await peer.request('keeps', { store: store.id, holdings }).catch(() => undefined)
      for (const [index, copy] of holdings.entries()) if (reply?.answers[index]) kept.add(copy)
    }
    return kept
  }
}
