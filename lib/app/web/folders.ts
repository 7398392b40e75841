import type { Device } from '../../engine/device.js'
import { modifiedOf } from '../../files/nodes.js'
import { keyOf } from '../../log/keys.js'
import { ROOT_STORE } from '../../log/stores.js'
import { kindOf, nameToText, type Path } from '../../model/ids.js'
import { samePosition, type Position } from '../../model/object.js'
import { compare } from '../../model/register.js'
import { isoTime } from '../../model/wording.js'
import type { Entry } from '../../tree/entries.js'
import { locate } from '../../tree/paths.js'
import { inConflict, isFolder, type Row } from '../../tree/rows.js'
import { folded, pageOf } from './paging.js'
import type { Listed, Listing, PageQuery } from './shared/protocol.js'

interface Slot {
  readonly position: Position
  readonly text: string
  readonly order: string
}

const REMEMBERED_FOLDERS = 4
const SLOTS_PER_STEP = 2048

/** Lists folders a page at a time. Sorting needs only the index of names; rows are read for one page alone. */
export class Folders {
  readonly stop: () => void
  private readonly sorted = new Map<string, Promise<Slot[]>>()

  constructor(private readonly device: Device) {
    this.stop = device.replica.feed.on((before, after) => {
      if (this.sorted.size === 0 || samePosition(before?.slot, after?.slot)) return
      for (const row of [before, after]) {
        if (row?.slot) this.sorted.delete(keyOf({ store: row.store, id: row.slot.parent }))
      }
    })
  }

  async list(path: Path, { offset, filter = '' }: PageQuery): Promise<Listing> {
    const { replica } = this.device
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
    this.sorted.delete(key)
    this.sorted.set(key, slots)
    slots.catch(() => this.sorted.delete(key))
    for (const old of [...this.sorted.keys()].slice(0, -REMEMBERED_FOLDERS)) this.sorted.delete(old)
    return slots
  }

  /** Folders first, then by name with numbers by value. A collator would hold up the mount for too long. */
  private async sort(folder: Row): Promise<Slot[]> {
    const { objects, env } = this.device.replica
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
    const { replica, fs } = this.device
    const row = replica.objects.inner(outer)
    const kind = kindOf(outer.id)
    return {
      name,
      kind: kind === 'anchor' ? 'share' : kind,
      size: kind === 'file' ? (row.shown?.body.content.size ?? 0) : null,
      modified: isoTime(Number(modifiedOf(row) / 1_000_000n)),
      sync: fs.metadata.computed.get('status')?.(row) as Listed['sync'],
      presence: replica.localContent.presenceOf(row),
      conflict: inConflict(row),
      localOnly: !!row.local,
    }
  }
}
