import { must } from '../base/assert.js'
import { keyOf, refOf } from '../log/keys.js'
import { extendedOf, modeOf, mtimeOf, seenBodyOf, type Branch } from '../model/branches.js'
import { kindOf, objectIdSource, type Kind, type ObjectId } from '../model/ids.js'
import type { Place, Position } from '../model/object.js'
import {
  isTrashed,
  movedPlace,
  recoveredPlace,
  restatedPlace,
  trashedPlace,
  winningPlace,
} from '../model/places.js'
import { dotsOf } from '../model/register.js'
import type { Dot } from '../model/version-vector.js'
import type { Changes, NewBody } from './author.js'
import type { Uses } from './replica.js'
import { amended, inConflict, isHeld, type LocalOnly, type Row } from './rows.js'

type Parts = Uses<'stores' | 'objects' | 'rows' | 'tree' | 'entries' | 'log' | 'outbox' | 'author'>

export function placeOf(row: Row): Place {
  const place = winningPlace(row.state)?.value ?? (row.slot && recoveredPlace(row.id))
  return must(place, 'an object in the tree or the trash has a place')
}

/** A new version that repeats a branch, with the same bytes, time and author. */
export function restated(row: Row, branch: Branch, follows: readonly Dot[]): NewBody {
  const value = { ...branch.version.value, mtime: mtimeOf(row.state, seenBodyOf(branch)) }
  return { value, follows, whole: isHeld(row, value), origin: branch.version }
}

/**
 * Creates, moves and deletes objects as a user means it. Some of what the user sees is derived: a deleted folder shows
 * while it holds a file, and the loser of a name conflict has a Bitbox name while the winner exists. If the user deleted
 * that file or that winner, the folder would vanish or the loser be renamed. So such states are first written as records.
 */
export class Editor {
  /** The keys of the folders whose new mtime (`touched`) is to go into the next commit. */
  private readonly touched = new Set<string>()
  private readonly newId: (kind: Kind, place: string) => ObjectId

  constructor(private readonly replica: Parts) {
    this.newId = objectIdSource((bytes) => replica.env.random(bytes))
    replica.outbox.closing.on(() => this.writeTouches())
  }

  /** The wall clock in nanoseconds. */
  now(): bigint {
    return BigInt(Math.round(this.replica.env.clock.now() * 1000)) * 1000n
  }

  create(
    kind: Kind,
    folder: Row,
    name: Position['name'],
    changes: Omit<Changes, 'place'>,
    options: { local?: LocalOnly; inode?: number; id?: ObjectId } = {},
  ): Row {
    const { objects, stores, log, author } = this.replica
    const blank = objects.blank(
      { store: folder.store, id: options.id ?? this.newId(kind, folder.id + name) },
      options.inode,
    )
    const madeAfter = log.length(stores.latest({ number: folder.store }))
    const row = amended(blank, { local: options.local, madeAfter })
    return author.write(row, { ...changes, place: { parent: folder.id, name, moves: 0, born: true } })
  }

  /** Whether the object was made on this device, and no other can have heard of it yet. */
  isUnsent({ store, local, madeAfter }: Row): boolean {
    const { stores, log } = this.replica
    return (
      !!local ||
      (madeAfter !== undefined && log.lengthAt(stores.latest({ number: store }), 'sent') <= madeAfter)
    )
  }

  /** Moves an object within its store. Nothing else may show at `to`. */
  move(row: Row, to: Position): Row {
    const { objects, author } = this.replica
    row = this.prepareToLeave(row)
    const old = placeOf(row)
    const place = movedPlace(old, objects.position(row), to)
    // Peers first hear of an unsent object at its new name, so it counts as created there, and may be aliased.
    const born = old.born && this.isUnsent(row)
    return this.claim(
      author.write(amended(row, { ctime: this.replica.env.clock.now() }), { place: { ...place, born } }),
    )
  }

  /**
   * Deletes an object, as `rm` does. The delete names only the version that shows at the object's own name. If the file
   * is in conflict, each of its views becomes a file of its own, under the name that the view had.
   */
  remove(row: Row, shown = row.shown, nameInTrash?: Position['name']): void {
    const { entries, tree, objects, author } = this.replica
    const views =
      row.slot && inConflict(row)
        ? entries.at(row.store, row.slot).filter((it) => it.branch && it.row.id === row.id)
        : []
    row = this.prepareToLeave(row)
    if (row.local) {
      tree.erase(row)
      return
    }
    const folder = must(objects.parentOf(row), 'an object that is being deleted is in a folder')
    const seen = [...(shown?.dots ?? []), ...views.flatMap(({ branch }) => dotsOf(branch?.versions))]
    const place = trashedPlace(placeOf(row), objects.position(row), seen, nameInTrash)
    const copies = views.flatMap(({ name, branch }) =>
      branch ? { name, changes: this.copyOf(row, branch) } : [],
    )
    for (const { name, changes } of copies) this.create(kindOf(row.id), folder, name, changes)
    author.write(objects.reload(row), { place })
  }

  /** Deletes a replicated object with all the branches that this device knows of. */
  removeWhole(row: Row): void {
    row = this.prepareToLeave(row)
    const from = this.replica.objects.position(row)
    this.replica.author.write(row, { place: trashedPlace(placeOf(row), from, dotsOf(row.state.body?.heads)) })
  }

  /** The body and attributes for a new file that is a copy of one branch. */
  copyOf(row: Row, branch: Branch): Omit<Changes, 'place'> {
    const extended = extendedOf(row.state)
    return {
      body: restated(row, branch, []),
      mode: modeOf(row.state),
      extended: extended.length > 0 ? extended : undefined,
    }
  }

  /**
   * Ends the `dropped` branches by writing `kept` again as a version that replaces them. If two devices each keep the
   * branch that the other drops, both have written a new version, so both branches survive.
   */
  settleBranches(row: Row, kept: Branch, dropped: readonly Branch[]): void {
    const follows = [kept, ...dropped].flatMap(({ versions }) => dotsOf(versions))
    this.replica.author.write(row, { body: restated(row, kept, follows) })
  }

  discardBranch(row: Row, branch: Branch): void {
    const kept = this.successorOf(row, branch)
    if (kept) this.settleBranches(row, kept, [branch])
  }

  /** The branch that is written again when `discarded` ends. */
  successorOf(row: Row, discarded: Branch): Branch | undefined {
    const branches = [this.replica.entries.mainBranch(row), ...this.replica.entries.otherBranches(row)]
    return branches.find((candidate) => candidate?.key !== discarded.key)
  }

  /**
   * Sets a folder's mtime after a change to its entries. `replicate` is false if that change was to a local-only
   * object. Peers cannot see such a change, so they are not sent the mtime either.
   */
  touch(folder: Row, replicate: boolean): void {
    const { objects, rows, outbox } = this.replica
    const row = objects.get(folder)
    if (!row) return
    rows.retime(row, this.now(), this.replica.env.clock.now())
    if (!replicate || row.local) return
    this.touched.add(keyOf(row))
    outbox.soon()
  }

  /**
   * Makes the row the first candidate for its name, so that it shows there even if a peer's object of the same name has
   * just arrived.
   */
  claim(row: Row): Row {
    const ids = row.slot ? this.replica.objects.candidates(row.store, row.slot) : []
    if (row.slot && ids[0] !== row.id) {
      this.replica.rows.setCandidates(row.store, row.slot, [row.id, ...ids.filter((id) => id !== row.id)])
    }
    return row
  }

  private writeTouches(): void {
    const keys = [...this.touched]
    this.touched.clear()
    for (const key of keys) {
      const row = this.replica.objects.get(refOf(key))
      if (row?.touched !== undefined) this.replica.author.write(row, { touch: { mtime: row.touched } })
    }
  }

  /**
   * Call this before `row` is moved or deleted. Its leaving could make a deleted parent vanish, give its name to
   * another candidate, or undo a cycle. The user asked for none of that, so the places where those other objects show
   * now are first written as records.
   */
  prepareToLeave(row: Row): Row {
    const { objects, author, entries } = this.replica
    if (row.local || !row.slot) return row
    if (kindOf(row.id) === 'folder') this.keepDisplaced(row)
    const parent = objects.parentOf(objects.reload(row))
    if (parent?.slot && isTrashed(placeOf(parent))) {
      author.write(parent, { place: restatedPlace(placeOf(parent), parent.slot) })
    }
    if (objects.candidates(row.store, row.slot).length < 2) return objects.reload(row)
    const [winner, ...others] = entries.at(row.store, row.slot).filter(({ branch }) => !branch)
    for (const { row: loser, name } of winner?.row.id === row.id ? others : []) {
      author.write(loser, { place: movedPlace(placeOf(loser), row.slot, { parent: row.slot.parent, name }) })
    }
    return objects.reload(row)
  }

  /** Records each displaced folder of a store as being where it shows, so that it stays there if its cycle is undone. */
  keepDisplaced({ store }: Row): void {
    const { objects, author } = this.replica
    for (const row of objects.displacedIn(store)) {
      const [old, at] = [placeOf(row), must(row.displaced, 'the index lists only displaced folders')]
      const place = isTrashed(old)
        ? { ...old, from: at }
        : { ...restatedPlace(old, at), from: undefined, born: false }
      author.write(objects.reload(row), { place })
    }
  }
}
