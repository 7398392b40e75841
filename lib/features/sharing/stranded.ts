import { recordsIn } from '../../log/commit.js'
import { hasLeft, isClearing, ROOT_STORE, type Store } from '../../log/stores.js'
import type { ObjectId } from '../../model/ids.js'
import { describe } from '../../tree/entries.js'
import type { Uses } from '../../tree/replica.js'

const NAMED = 5

/**
 * A device that is out of a store reverts nothing, so the user's work that its removal had not seen stays in the folder.
 * This tells the user which files those are, until they leave the folder or are let in again.
 */
export class StrandedWork {
  /** Finding the files reads commits, so the answer is kept until the member list or the log changes. */
  private readonly found = new WeakMap<Store['access'], { length: number; ids: readonly ObjectId[] }>()

  constructor(
    private readonly replica: Uses<'identity' | 'stores' | 'log' | 'memberLog' | 'objects' | 'entries'>,
  ) {}

  problems(): string[] {
    const { stores, identity, objects } = this.replica
    return stores.all().flatMap((store) => {
      if (hasLeft(store) || isClearing(store) || stores.roleOf(store, identity.certificate)) return []
      const files = this.writtenIn(store)
        .flatMap((id) => objects.get({ store: store.number, id }) ?? [])
        .filter(({ slot }) => slot)
      if (files.length === 0) return []
      const paths = files.slice(0, NAMED).map((row) => `"${describe(this.replica, row)}"`)
      const rest = files.length > NAMED ? ` and ${files.length - NAMED} more` : ''
      const then = store.number === ROOT_STORE ? '' : ' `bbfs leave` moves them to a private folder.'
      return (
        `The removal came before your changes to ${paths.join(', ')}${rest} had been delivered, so other devices may ` +
        `lack them. They are still in place here.${then}`
      )
    })
  }

  private writtenIn(store: Store): readonly ObjectId[] {
    const { log, memberLog, identity } = this.replica
    const length = log.length(store)
    const known = this.found.get(store.access)
    if (known?.length === length) return known.ids
    const ids = new Set<ObjectId>()
    for (const { writer, sequence: valid } of memberLog.cut(store)) {
      if (log.certificateOf(store, writer)?.user.id !== identity.user.id) continue
      // The latest come first. Older ones may have been replaced by a snapshot.
      for (let sequence = log.sequenceOf(store, writer); sequence > valid; sequence--) {
        const commit = log.at(store, log.positionOf(store, { writer, sequence }))
        if (!commit) break
        for (const record of recordsIn(commit)) if (record.type === 'body') ids.add(record.object)
      }
    }
    this.found.set(store.access, { length, ids: [...ids] })
    return [...ids]
  }
}
