import { UserError } from '../../base/errors.js'
import { bodyKey } from '../../model/branches.js'
import { isoTime, pathText, type Hash, type Path } from '../../model/ids.js'
import type { Body, Place } from '../../model/object.js'
import { authorOf, compare, dotsOf, type Version } from '../../model/register.js'
import { versionLabel, type Dot } from '../../model/version-vector.js'
import type { Fetcher } from '../../sync/collector/collector.js'
import { firstAbsent } from '../../sync/transfer/download.js'
import { NoSource } from '../../sync/transfer/transfers.js'
import { locate, quoted } from '../../tree/entries.js'
import { deletionOf, type ListedVersion } from '../../tree/history.js'
import type { Uses } from '../../tree/replica.js'
import { isFolder, type Row } from '../../tree/rows.js'
import type { HistoryQuery } from './history-query.js'
import { deletedBranches, objectsAt } from './past.js'

type Parts = Uses<'identity' | 'objects' | 'history' | 'entries'>

export interface Deleted extends Authorship {
  path: string
  folder: boolean
  size: number
}

interface Authorship {
  device: string
  user: string
  time: string
  /** The device that `device` says the version came from, if this device cannot check that. */
  claimedFrom?: string
}

export interface VersionInfo extends Authorship {
  version: string
  size: number
  /** The versions that it replaced, as far as they are still kept. */
  parents: string[]
}

export interface HistoryEntry extends VersionInfo {
  /** Whether its bytes are on this device. */
  local: boolean
  current: boolean
  /** On the last entry: older versions may exist, and no connected device could list them. */
  olderUnlisted?: true
}

const SHORTEST_LABEL = 4
const PIECE_BYTES = 1024 * 1024

/** Lists and reads the versions of files. */
export class Versions {
  constructor(
    private readonly replica: Parts & Uses<'unlisted'>,
    private readonly fetcher: Fetcher,
    private readonly query: HistoryQuery,
  ) {}

  async read(
    path: Path,
    label: string | undefined,
    offset: number,
  ): Promise<{ version: string; data: string }> {
    const entry = this.replica.entries.along(path)[path.length - 1]
    const shown = entry?.branch?.version.dot ?? entry?.row.shown?.dots.at(-1)
    const latest = shown ?? this.versionsAt(path)[0]?.version.dot
    const { row, version } = await this.find(path, label ?? (latest ? versionLabel(latest) : ''))
    const { content, target } = version.value
    try {
      const data =
        target === undefined
          ? await this.replica.contents.read(content, offset, PIECE_BYTES, this.fetcher(row))
          : Buffer.from(target, 'latin1').subarray(offset)
      return { version: versionLabel(version.dot), data: data.toString('base64') }
    } catch (error) {
      if (!(error instanceof NoSource)) throw error
      const { identity } = this.replica
      const advice =
        authorOf(version) === identity.device
          ? 'It was written here and has been dropped since. Another device may still have it.'
          : `It was written on "${identity.nameOf(authorOf(version))}": bring that device online.`
      throw new UserError(`No connected device has this version of ${pathText(path)}. ${advice}`)
    }
  }

  async history(path: Path): Promise<HistoryEntry[]> {
    const isHere = (hash: Hash): boolean => !!this.replica.contents.chunks.storesOf(hash)
    const entries: HistoryEntry[] = []
    await this.query.fetchFor(objectsAt(this.replica, path))
    for (const { row, version } of this.versionsAt(path)) {
      const absent = await firstAbsent(this.replica, version.value.content, isHere).catch(() => true)
      const current = !!row.slot && dotsOf(row.state.body?.heads).includes(version.dot)
      entries.push({ ...versionInfo(this.replica, version), local: !absent, current })
    }
    const oldest = entries.at(-1)
    if (oldest && this.isPartlyListed(path)) oldest.olderUnlisted = true
    return entries
  }

  async find(path: Path, label: string): Promise<ListedVersion> {
    const isListed = (): boolean =>
      this.versionsAt(path, true).some(({ version }) => hasLabel(version, label))
    if (this.isPartlyListed(path) && !isListed()) {
      await this.query.fetchFor(objectsAt(this.replica, path))
      if (this.isPartlyListed(path) && !isListed())
        throw new UserError(
          `This device does not have the list of older versions of ${quoted(path)}, and no connected device does. ` +
            'Bring another device online, and try again.',
        )
    }
    return pickVersion(this.versionsAt(path, true), label, `a version of ${quoted(path)}. See: bbfs history`)
  }

  private isPartlyListed(path: Path): boolean {
    return objectsAt(this.replica, path).some((row) => this.replica.unlisted.hidesVersionsOf(row))
  }

  /**
   * A file's versions, newest first. Each comes before those that it replaced, whatever the clocks say. Resolving a
   * conflict writes a version again with its own author and time. Such repeats are left out unless `withRepeats` is
   * set.
   */
  private versionsAt(path: Path, withRepeats = false): ListedVersion[] {
    const rows = objectsAt(this.replica, path)
    const files = rows.filter((row) => !isFolder(row))
    if (rows.length === 0) locate(this.replica, path)
    if (files.length === 0) throw new UserError(`${quoted(path)} is a folder. Name a file in it.`)
    const all = files.flatMap((file) => newestFirst(this.replica.history.acrossStores(file)))
    const seen = new Set<string>()
    return all.filter(({ version }) => {
      const key = `${authorOf(version)} ${version.time} ${bodyKey(version.value)}`
      return withRepeats || (!seen.has(key) && seen.add(key))
    })
  }
}

/** Sorts topologically: a version comes once all that replaced it have come, and the latest of those first. */
function newestFirst(listed: ListedVersion[]): ListedVersion[] {
  const byDot = new Map(listed.map((it) => [it.version.dot, it]))
  const successors = new Map<Dot, number>()
  for (const dot of listed.flatMap(({ version }) => version.follows))
    successors.set(dot, (successors.get(dot) ?? 0) + 1)
  const ready = listed.filter(({ version }) => !successors.has(version.dot))
  const sorted: ListedVersion[] = []
  for (;;) {
    const next = ready
      .sort(({ version: a }, { version: b }) => a.time - b.time || compare(a.dot, b.dot))
      .pop()
    if (!next) return sorted
    sorted.push(next)
    for (const dot of next.version.follows) {
      successors.set(dot, (successors.get(dot) ?? 0) - 1)
      const older = byDot.get(dot)
      if (older && successors.get(dot) === 0) ready.push(older)
    }
  }
}

export function listTrash(replica: Parts): Deleted[] {
  return [...replica.history.trashed()]
    .flatMap((row) => {
      const deletion = deletionOf(replica, row)
      const path = deletion && replica.entries.pathOf(row)
      return deletion && path ? { path: pathText(path), ...deletionInfo(replica, row, deletion) } : []
    })
    .sort((a, b) => compare(b.time, a.time) || compare(a.path, b.path))
}

export function deletionInfo(replica: Parts, row: Row, deletion: Version<Place>): Omit<Deleted, 'path'> {
  const size = deletedBranches(replica, row)[0]?.version.value.content.size ?? 0
  return { ...authorship(replica, deletion), folder: isFolder(row), size }
}

export function versionInfo(replica: Uses<'identity'>, version: Version<Body>): VersionInfo {
  const { dot, follows, value } = version
  return {
    version: versionLabel(dot),
    ...authorship(replica, version),
    size: value.target?.length ?? value.content.size,
    parents: follows.map(versionLabel),
  }
}

function authorship({ identity }: Uses<'identity'>, version: Version<unknown>): Authorship {
  const author = authorOf(version)
  return {
    device: identity.nameOf(author),
    user: identity.certificateOf(author)?.user.name ?? 'unknown',
    time: isoTime(version.time),
    ...(author !== version.device && { claimedFrom: identity.nameOf(version.device) }),
  }
}

export function pickVersion<Item extends { version: Version<Body> }>(
  all: Item[],
  label: string,
  what: string,
): Item {
  const matches = all.filter(({ version }) => hasLabel(version, label))
  if (matches.length > 1) throw new UserError(`"${label}" fits several versions. Give more of it.`)
  if (!matches[0]) throw new UserError(`"${label}" is not ${what}`)
  return matches[0]
}

/** Users may give only the start of a label. */
function hasLabel({ dot }: Version<Body>, label: string): boolean {
  const start = label.trim().toLowerCase()
  return start.length >= SHORTEST_LABEL && versionLabel(dot).startsWith(start)
}
