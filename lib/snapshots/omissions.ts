import { keyOf } from '../log/keys.js'
import { kindOf, ROOT, type DeviceId, type ObjectId } from '../model/ids.js'
import { winningPlace } from '../model/places.js'
import type { Uses } from '../tree/replica.js'
import type { Row } from '../tree/rows.js'
import type { Progress } from './device-progress.js'

/** Chooses the deleted objects that a new snapshot leaves out. docs/internals/forgetting.md gives the reasons. */
export class Omissions {
  /** For each device, how many expired objects stay because it has yet to hear that they were deleted. */
  readonly heldBack = new Map<DeviceId, number>()
  /** The folders that the places in the snapshot name. */
  private readonly named = new Set<ObjectId>()
  /** The folders that are left out unless they are among those, under each of their ids. */
  private readonly folders = new Map<ObjectId, Row>()

  constructor(
    private readonly replica: Uses<'objects' | 'stores' | 'history' | 'copies'>,
    /** The time of the latest deletion that this snapshot or an earlier one leaves out, or 0. */
    public latest: number,
    private readonly devices: ReadonlyMap<DeviceId, Progress>,
  ) {}

  /** Whether the row is left out. A folder may yet come back from `neededFolders`. */
  takes(row: Row): boolean {
    if (!this.isSpent(row) || this.decidesMigration(row)) return false
    const { knownAt = 0, deletedAt = Math.max(1, knownAt) } = row
    for (const [device, { hasUpTo, mayHaveUpTo }] of this.devices) {
      if (deletedAt <= hasUpTo || knownAt > mayHaveUpTo) continue
      this.heldBack.set(device, (this.heldBack.get(device) ?? 0) + 1)
      return false
    }
    if (kindOf(row.id) !== 'folder') this.leaveOut(row)
    else for (const id of idsOf(row)) this.folders.set(id, row)
    return true
  }

  noteIncluded({ state }: Row): void {
    for (const { value } of state.place?.heads ?? [])
      this.named.add(value.parent).add(value.from?.parent ?? ROOT)
  }

  /** Call this last, and `noteIncluded` for each folder before taking the next. */
  *neededFolders(): Generator<Row> {
    for (const id of this.named) {
      const folder = this.folders.get(id)
      if (!folder) continue
      for (const each of idsOf(folder)) this.folders.delete(each)
      yield folder
    }
    for (const folder of this.folders.values()) this.leaveOut(folder)
  }

  /**
   * Whether the object has expired, or is no more than a late move or chmod of a file that was forgotten before. An anchor
   * never is spent, since its tombstone says that the user has left a share.
   */
  private isSpent(row: Row): boolean {
    if (row.slot || row.id === ROOT || kindOf(row.id) === 'anchor') return false
    const { history, objects } = this.replica
    const isRemnant = !row.state.body && history.trashedSince(row) === undefined && !objects.hasChildren(row)
    return history.isExpired(row) || (isRemnant && this.latest > 0)
  }

  /** Whether the tombstone still says which of the object's copies in other stores may stay, or where its entries go. */
  private decidesMigration(row: Row): boolean {
    const { objects, stores, copies } = this.replica
    if (!winningPlace(row.state)?.value.journey) return false
    return (
      !!copies.unfinished.get(keyOf(row)) ||
      objects.inOtherStores(row).filter(({ slot }) => slot).length > 1 ||
      stores.all().some(({ access }) => idsOf(row).some((id) => id === access.founding?.folder))
    )
  }

  private leaveOut({ state }: Row): void {
    this.latest = Math.max(this.latest, 1, winningPlace(state)?.time ?? 0)
  }
}

function idsOf({ id, aliases = [] }: Row): ObjectId[] {
  return [id, ...aliases]
}
