import { recordsIn } from '../../log/commit.js'
import { hasLeft, isClearing, ROOT_STORE, type Store } from '../../log/stores.js'
import type { ObjectId } from '../../model/ids.js'
import { describe } from '../../tree/entries.js'
import type { Uses } from '../../tree/replica.js'

/** The files that the user's invalid commits wrote. It is not `whole` if a snapshot has replaced some of those commits. */
interface Stranded {
  readonly ids: Set<ObjectId>
  whole: boolean
}

const NAMED = 5

/**
 * A device that is out of a store reverts nothing, so the user's work that its removal had not seen stays in the folder.
 * This tells the user which files those are, until they leave the folder or are let in again.
 */
export class StrandedWork {
  /** Finding the files reads commits, so the answer is kept until the member list or the log changes. */
  private readonly found = new WeakMap<Store['access'], Stranded & { length: number }>()

  constructor(
    private readonly replica: Uses<'identity' | 'stores' | 'log' | 'memberLog' | 'objects' | 'entries'>,
  ) {}

  problems(): string[] {
    const { stores, identity, objects } = this.replica
    return stores.all().flatMap((store) => {
      if (hasLeft(store) || isClearing(store) || stores.roleOf(store, identity.certificate)) return []
      const { ids, whole } = this.writtenIn(store)
      const files = [...ids]
        .flatMap((id) => objects.get({ store: store.number, id }) ?? [])
        .filter(({ slot }) => slot)
      if (files.length === 0 && whole) return []
      const paths = files.slice(0, NAMED).map((row) => `"${describe(this.replica, row)}"`)
      const more = files.length > NAMED ? ` and ${files.length - NAMED} more` : ''
      const named = paths.join(', ') + more + (whole ? '' : ' and perhaps other files')
      const then = store.number === ROOT_STORE ? '' : ' `bbfs leave` moves them to a private folder.'
      return (
        `The removal came before your changes to ${files.length > 0 ? named : 'some files'} had been delivered, so ` +
        `other devices may lack them. They are still in place here.${then}`
      )
    })
  }

  private writtenIn(store: Store): Stranded {
    const { log, memberLog, identity } = this.replica
    const known = this.found.get(store.access)
    if (known?.length === log.length(store)) return known
    const found = { length: log.length(store), ids: new Set<ObjectId>(), whole: true }
    for (const { writer, sequence: valid } of memberLog.cut(store)) {
      if (log.certificateOf(store, writer)?.user.id !== identity.user.id) continue
      for (let sequence = log.sequenceOf(store, writer); sequence > valid; sequence--) {
        const commit = log.at(store, log.positionOf(store, { writer, sequence }))
        found.whole &&= !!commit
        if (!commit) break
        for (const record of recordsIn(commit)) if (record.type === 'body') found.ids.add(record.object)
      }
    }
    this.found.set(store.access, found)
    return found
  }
}
