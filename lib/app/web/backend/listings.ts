import { LRUCache } from 'lru-cache'
import { deletionInfo } from '../../../features/history/versions.js'
import { modifiedOf } from '../../../files/nodes.js'
import { keyOf } from '../../../log/keys.js'
import { ROOT_STORE } from '../../../log/stores.js'
import { isoTime, kindOf, nameToText, pathText, type Path } from '../../../model/ids.js'
import { samePosition, type Position } from '../../../model/object.js'
import { compare } from '../../../model/register.js'
import { locate, type Entry } from '../../../tree/entries.js'
import { deletionOf } from '../../../tree/history.js'
import type { Uses } from '../../../tree/replica.js'
import { inConflict, isFolder, type Row } from '../../../tree/rows.js'
import {
  pageOf,
  type Listed,
  type Listing,
  type Page,
  type PageQuery,
  type Trashed,
} from '../shared/protocol.js'

export type SyncStatusOf = (row: Row) => Listed['sync']

/** A name in a folder, with the forms in which it is filtered (`text`) and sorted (`order`). */
interface Slot {
  readonly position: Position
  readonly text: string
  readonly order: string
}

const REMEMBERED_FOLDERS = 4
const SLOTS_PER_STEP = 2048
const ROWS_PER_STEP = 256

/** Lists folders a page at a time. Sorting reads only the index of names, and rows are read for one page. */
export class FolderListings {
  readonly stop: () => void
  private readonly sorted = new LRUCache<string, Promise<Slot[]>>({ max: REMEMBERED_FOLDERS })

  constructor(
    private readonly replica: Uses<'objects' | 'feed' | 'localContent' | 'entries'>,
    private readonly syncStatusOf: SyncStatusOf,
  ) {
    this.stop = replica.feed.on((before, after) => {
      if (this.sorted.size === 0 || samePosition(before?.slot, after?.slot)) return
      for (const row of [before, after]) {
        if (row?.slot) this.sorted.delete(keyOf({ store: row.store, id: row.slot.parent }))
      }
    })
  }

  async list(path: Path, { offset, filter = '' }: PageQuery): Promise<Listing> {
    const { replica } = this
    const named = locate(replica, path).row
    const folder = isFolder(named) ? path : path.slice(0, -1)
    const row = replica.objects.inner(locate(replica, folder).row)
    const part = folded(filter)
    const slots = (await this.slotsOf(row)).filter(({ text }) => text.includes(part))
    const sought = isFolder(named) ? undefined : named.slot?.name
    const page = pageOf(slots, offset ?? (sought && slots.findIndex((it) => it.position.name === sought)))
    const entries = page.items.flatMap(({ position }) => replica.entries.at(row.store, position))
    return {
      ...page,
      items: entries.filter(({ branch }) => !branch).map((entry) => this.describe(entry)),
      folder,
      presence: replica.localContent.presenceOf(row),
      inShare: row.store !== ROOT_STORE,
    }
  }

  private slotsOf(folder: Row): Promise<Slot[]> {
    const key = keyOf(folder)
    const slots = this.sorted.get(key) ?? this.sort(folder)
    this.sorted.set(key, slots)
    slots.catch(() => this.sorted.delete(key))
    return slots
  }

  /** Sorts folders first, then by name, with numbers by value. `Intl.Collator` would block the mount for too long. */
  private async sort(folder: Row): Promise<Slot[]> {
    const { objects, env } = this.replica
    const slots: Slot[] = []
    for (const [position, [id]] of objects.slotsIn(folder, undefined, SLOTS_PER_STEP)) {
      const text = folded(nameToText(position.name))
      const rank = id && isFolder({ store: folder.store, id }) ? '0' : '1'
      const order = rank + text.normalize('NFD').replace(/\d+/g, (digits) => digits.padStart(12, '0'))
      if (slots.push({ position, text, order }) % SLOTS_PER_STEP === 0) await env.clock.pause()
    }
    return slots.sort((a, b) => compare(a.order, b.order))
  }

  private describe({ name, row: outer }: Entry): Listed {
    const { replica } = this
    const row = replica.objects.inner(outer)
    const kind = kindOf(outer.id)
    return {
      name,
      kind: kind === 'anchor' ? 'share' : kind,
      size: kind === 'file' ? (row.shown?.body.content.size ?? 0) : null,
      modified: isoTime(Number(modifiedOf(row) / 1_000_000n)),
      sync: this.syncStatusOf(row),
      presence: replica.localContent.presenceOf(row),
      conflict: inConflict(row),
      localOnly: !!row.local,
    }
  }
}

interface TrashItem {
  readonly deleted: Omit<Trashed, 'replaced'>
  readonly time: number
  readonly text: string
  readonly inDeletedFolder: boolean
}

/** Lists the trash a page at a time, newest first, with the latest deletion from each path. */
export class TrashListing {
  readonly stop: () => void
  private folderMoves = 0
  private last: { revision: number; items: TrashItem[] } | undefined

  constructor(private readonly replica: Uses<'identity' | 'objects' | 'feed' | 'history' | 'entries'>) {
    // Moving a folder changes the paths of what was deleted from it, though the trash itself stays the same.
    this.stop = replica.feed.on((before, after) => {
      if (before && isFolder(before) && !samePosition(before.slot, after?.slot)) this.folderMoves++
    })
  }

  async list({ offset, filter = '' }: PageQuery): Promise<Page<Trashed>> {
    const { history, entries } = this.replica
    const revision = history.trashRevision + this.folderMoves
    if (this.last?.revision !== revision) this.last = { revision, items: await this.read() }
    const part = folded(filter)
    const matching = this.last.items.filter((it) => (part ? it.text.includes(part) : !it.inDeletedFolder))
    const page = pageOf(matching, offset)
    const items = page.items.map(({ deleted }) => ({
      ...deleted,
      replaced: entries.along(deleted.path).length === deleted.path.length,
    }))
    return { ...page, items }
  }

  private async read(): Promise<TrashItem[]> {
    const { history, entries, objects, env } = this.replica
    const byPath = new Map<string, TrashItem>()
    let steps = 0
    for (const { store, id } of [...history.trashed()]) {
      if (++steps % ROWS_PER_STEP === 0) await env.clock.pause()
      const row = objects.get({ store, id })
      const deletion = row && deletionOf(this.replica, row)
      const path = deletion && entries.pathOf(row)
      if (!path) continue
      const { time } = deletion
      const key = path.join('/')
      if ((byPath.get(key)?.time ?? -Infinity) > time) continue
      const parent = objects.parentOf(row)
      byPath.set(key, {
        time,
        text: folded(pathText(path)),
        inDeletedFolder: !!parent && !!deletionOf(this.replica, parent),
        deleted: { path, ...deletionInfo(this.replica, row, deletion) },
      })
    }
    return [...byPath.values()].sort((a, b) => b.time - a.time)
  }
}

/** The form in which names and filters are compared. */
function folded(text: string): string {
  return text.normalize().toLowerCase()
}
