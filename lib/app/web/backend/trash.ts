import { deletionInfo } from '../../../features/history/trash.js'
import { samePosition } from '../../../model/object.js'
import { pathText } from '../../../model/wording.js'
import { deletionOf } from '../../../tree/history.js'
import type { Uses } from '../../../tree/replica.js'
import { isFolder } from '../../../tree/rows.js'
import type { Page, PageQuery, Trashed } from '../shared/protocol.js'
import { folded, pageOf } from './paging.js'

interface Item {
  readonly deleted: Omit<Trashed, 'replaced'>
  readonly time: number
  readonly text: string
  readonly inDeletedFolder: boolean
}

const ROWS_PER_STEP = 256

/** Lists the trash a page at a time, newest first, with the latest deletion from each path. */
export class TrashListing {
  readonly stop: () => void
  private folderMoves = 0
  private last: { revision: number; items: Item[] } | undefined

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

  private async read(): Promise<Item[]> {
    const { history, entries, objects, env } = this.replica
    const byPath = new Map<string, Item>()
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
