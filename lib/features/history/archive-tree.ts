/** What the `.bbfs` folder holds, as a function of the path. */
import { keyOf } from '../../log/keys.js'
import { branchesOf } from '../../model/branches.js'
import { extensionOf } from '../../model/clashes.js'
import { cutName, MAX_NAME_BYTES, nameFromText, type Name } from '../../model/ids.js'
import type { Body } from '../../model/object.js'
import type { Version } from '../../model/register.js'
import { versionLabel } from '../../model/version-vector.js'
import { deletedIn, deletionOf } from '../../tree/history.js'
import type { Uses } from '../../tree/replica.js'
import { isFolder, type Row } from '../../tree/rows.js'
import { deletedBranches, emigratedFolders, foldersAt, objectsAt } from './past.js'

export interface ArchivedFile {
  readonly row: Row
  readonly version: Version<Body>
}

/** By name: a file, or null for a folder. */
export type Listing = Map<Name, ArchivedFile | null>

const AREAS = ['conflicts', 'history', 'trash'] as Name[]
/** The name of an empty folder that is listed in place of versions which have not been fetched. */
const UNLISTED = 'older versions need another device online' as Name

export class ArchiveTree {
  private withTrash: { readonly revision: number; readonly keys: Set<string> } | undefined

  constructor(private readonly replica: Uses<'identity' | 'objects' | 'history' | 'gaps' | 'entries'>) {}

  listingAt([area, ...path]: readonly Name[]): Listing {
    if (area === undefined) return new Map(AREAS.map((name) => [name, null]))
    const folders = foldersAt(this.replica, path)
    const files = objectsAt(this.replica, path).filter((row) => !isFolder(row) && !row.local)
    const name = path.at(-1) ?? ''
    if (area === 'trash') return this.trash(folders)
    if (area === 'conflicts')
      return new Map([...this.conflicts(path), ...this.versions(files.slice(0, 1), name, 'branches')])
    const listing: Listing = new Map([...this.history(folders), ...this.versions(files, name, 'all')])
    return files.some((row) => this.replica.gaps.hideVersionsOf(row)) ? listing.set(UNLISTED, null) : listing
  }

  /** The objects whose versions a folder of the archive lists. Their history is fetched before it is opened. */
  objectsListedAt([area, ...path]: readonly Name[]): Row[] {
    return area === 'history' ? objectsAt(this.replica, path) : []
  }

  private *history(folders: Row[]): Generator<[Name, null]> {
    const { entries, objects } = this.replica
    for (const folder of folders) {
      for (const { name, row, branch } of entries.list(objects.inner(folder)))
        if (!branch && !row.local) yield [name, null]
      for (const row of [...deletedIn(this.replica, folder), ...emigratedFolders(this.replica, folder)])
        yield [entries.knownName(row), null]
    }
  }

  private *conflicts(path: readonly Name[]): Generator<[Name, null]> {
    const { entries, objects } = this.replica
    for (const row of objects.conflicted()) {
      const whole = entries.pathOf(row) ?? []
      const next = whole[path.length]
      if (next && path.every((name, depth) => whole[depth] === name)) yield [next, null]
    }
  }

  /** Where several things were deleted at one path, the trash shows the latest. The history area has them all. */
  private trash(folders: Row[]): Listing {
    const { entries, objects } = this.replica
    const listing: Listing = new Map()
    const withTrash = this.foldersWithTrash()
    for (const folder of folders) {
      for (const row of deletedIn(this.replica, folder)) {
        const name = entries.knownName(row)
        const version = deletedBranches(this.replica, row)[0]?.version
        if (!listing.has(name)) listing.set(name, version ? { row, version } : null)
      }
      for (const { name, row } of entries.list(objects.inner(folder)))
        if (withTrash.has(keyOf(row))) listing.set(name, null)
      for (const row of emigratedFolders(this.replica, folder))
        if (withTrash.has(keyOf(row))) listing.set(entries.knownName(row), null)
    }
    return listing
  }

  /** The folders that have something deleted beneath them. */
  private foldersWithTrash(): Set<string> {
    const { history, objects } = this.replica
    if (this.withTrash?.revision === history.trashRevision) return this.withTrash.keys
    const keys = new Set<string>()
    for (const row of history.trashed()) {
      let above = deletionOf(this.replica, row) && objects.parentOf(row)
      for (; above && !keys.has(keyOf(above)); above = objects.parentOf(above)) keys.add(keyOf(above))
    }
    this.withTrash = { revision: history.trashRevision, keys }
    return keys
  }

  private *versions(files: Row[], name: string, which: 'all' | 'branches'): Generator<[Name, ArchivedFile]> {
    for (const row of files) {
      const branches = branchesOf(row.state).map(({ version }) => ({ row, version }))
      const versions =
        which === 'all' ? this.replica.history.acrossStores(row) : branches.length > 1 ? branches : []
      for (const file of versions) yield [this.nameFor(file.version, name), file]
    }
  }

  /** A version's name sorts by time, and keeps the file's extension so that the right program opens it. */
  private nameFor({ time, device, dot }: Version<Body>, name: string): Name {
    const local = new Date(time - new Date(time).getTimezoneOffset() * 60_000)
    const when = Number.isNaN(local.getTime())
      ? ''
      : local.toISOString().slice(0, -5).replace('T', ' ').replaceAll(':', '.')
    const who = this.replica.identity.nameOf(device).replaceAll('/', '-')
    return cutName(nameFromText(`${when} ${who} ${versionLabel(dot)}`) + extensionOf(name), MAX_NAME_BYTES)
  }
}
