import { must } from '../base/assert.js'
import { UserError } from '../base/errors.js'
import type { Identity } from '../log/identity.js'
import { storeKey, type Ref } from '../log/keys.js'
import { ROOT_STORE } from '../log/stores.js'
import { bodyKey, branchesOf, plainBranch, type Branch } from '../model/branches.js'
import { bitboxName, idPrefixIn } from '../model/clashes.js'
import {
  cutName,
  kindOf,
  MAX_NAME_BYTES,
  pathText,
  ROOT,
  sha256,
  type Name,
  type ObjectId,
  type Path,
  type StoreNumber,
} from '../model/ids.js'
import type { Position } from '../model/object.js'
import type { Objects } from './objects.js'
import type { Uses } from './replica.js'
import { inConflict, type Row } from './rows.js'

/** The entry at a path, even if it is expelled. Throws a `UserError` if there is none. */
export function locate({ entries, objects }: Uses<'objects' | 'entries'>, path: Path): Entry {
  const found = entries.along(path)
  if (found.length < path.length) {
    throw new UserError(`There is no ${quoted(path)} in the shared folder. Check the spelling and the case.`)
  }
  return found.at(-1) ?? { name: '' as Name, row: objects.rootFolder() }
}

export function describe({ entries }: Uses<'entries'>, row: Row): string {
  return pathText(entries.pathOf(row) ?? [entries.knownName(row)])
}

export function quoted(path: Path): string {
  return `"${pathText(path)}"`
}

/**
 * A name in a folder. If `branch` is set, the entry is a view of that branch of `row`, and has no object of its own.
 */
export interface Entry {
  readonly name: Name
  readonly row: Row
  readonly branch?: Branch
}

/**
 * The names in folders, expelled ones included. The loser of a name conflict, and each further branch of a file, shows
 * under a Bitbox name (`name-<hash>-<id>.ext`). Those names are worked out here, and never stored.
 */
export class Entries {
  constructor(
    private readonly identity: Identity,
    private readonly objects: Objects,
  ) {}

  /** All that shows because of one slot: its candidates, each followed by the views of its other branches. */
  at(store: StoreNumber, position: Position, ids = this.objects.candidates(store, position)): Entry[] {
    if (!ids[0]) return []
    const first = this.objects.reload({ store, id: ids[0] })
    if (ids.length === 1 && !inConflict(first)) return [{ name: position.name, row: first }]
    const unsettled = ids.length > 1 && this.objects.isContested(store, position)
    return (unsettled ? ids.slice(0, 1) : ids).flatMap((id, rank) => {
      const row = this.objects.reload({ store, id })
      const derived = (seed: string): Name => this.freeName(store, position, seed, id)
      const name = rank === 0 ? position.name : derived(sha256(position.name, id))
      const views = this.otherBranches(row).map((branch) => ({ name: derived(branch.key), row, branch }))
      return [{ name, row }, ...views]
    })
  }

  find(folder: Ref, name: Name): Entry | undefined {
    const { store } = folder
    const [first] = this.objects.candidates(store, { parent: folder.id, name })
    if (first) return { name, row: this.objects.reload({ store, id: first }) }
    return this.slotsBehind(folder, name)
      .flatMap((slot) => this.at(store, slot))
      .find((entry) => entry.name === name)
  }

  /** The slots in a folder that could give rise to a Bitbox name. */
  slotsBehind(folder: Ref, name: Name): Position[] {
    const prefix = idPrefixIn(name)
    const rows = prefix ? [...this.objects.all(storeKey(folder.store) + prefix)] : []
    return rows.flatMap(({ slot }) => (slot?.parent === folder.id ? slot : []))
  }

  *list(folder: Ref): Generator<Entry> {
    for (const [position] of this.objects.slotsIn(folder)) yield* this.at(folder.store, position)
  }

  /** The entries that a path passes through, as far as they exist. */
  along(path: readonly Name[]): Entry[] {
    const found: Entry[] = []
    let folder = this.objects.rootFolder()
    for (const name of path) {
      const entry = kindOf(folder.id) === 'folder' ? this.find(folder, name) : undefined
      if (!entry) break
      found.push(entry)
      folder = this.objects.inner(entry.row)
    }
    return found
  }

  /** `nameOf`, for an object that the caller knows to be in a folder or in its trash. */
  knownName(row: Row): Name {
    return must(this.nameOf(row), 'an object that has a folder has a name')
  }

  /** The name under which an object shows, or showed before it was deleted. */
  nameOf(row: Row): Name | undefined {
    if (!row.slot) return this.objects.positionOf(row)?.name
    const ids = this.objects.candidates(row.store, row.slot)
    if (ids[0] === row.id) return row.slot.name
    return this.at(row.store, row.slot, ids).find((entry) => entry.row.id === row.id)?.name ?? row.slot.name
  }

  /** The path from the top of the mount. It is undefined while a folder above the object has yet to arrive. */
  pathOf(row: Row): Name[] | undefined {
    const lineage = [...this.objects.lineage(row)]
    const top = lineage.at(-1)
    if (top?.id !== ROOT || top.store !== ROOT_STORE) return undefined
    return lineage
      .reverse()
      .filter(({ id }) => id !== ROOT)
      .map((step) => this.knownName(step))
  }

  /** Returns `name` if it is free in the folder, and otherwise the first of `name 2`, `name 3` and so on that is. */
  unusedName(folder: Ref, name: Name): Name {
    let candidate = name
    for (let number = 2; this.find(folder, candidate); number++) {
      candidate = `${cutName(name, MAX_NAME_BYTES - 12)} ${number}` as Name
    }
    return candidate
  }

  /** The branch that the plain name shows, or will once it has arrived. */
  mainBranch(row: Row, branches = branchesOf(row.state)): Branch | undefined {
    const shown = row.shown && bodyKey(row.shown.body)
    return branches.find(({ key }) => key === shown) ?? plainBranch(branches, this.identity.device, row.shown)
  }

  otherBranches(row: Row): Branch[] {
    if (!inConflict(row)) return []
    const branches = branchesOf(row.state)
    const main = this.mainBranch(row, branches)
    return branches.filter((branch) => branch !== main)
  }

  /** A Bitbox name. If a real file has that name already, the hash is hashed again until the name is free. */
  private freeName(store: StoreNumber, { parent, name }: Position, seed: string, id: ObjectId): Name {
    for (let hash = seed; ; hash = sha256(hash)) {
      const candidate = bitboxName(name, hash, id)
      if (this.objects.candidates(store, { parent, name: candidate }).length === 0) return candidate
    }
  }
}
