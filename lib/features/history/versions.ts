import { UserError } from '../../base/errors.js'
import type { Fetcher } from '../../files/publisher.js'
import { bodyKey } from '../../model/branches.js'
import type { Path } from '../../model/ids.js'
import type { Body } from '../../model/object.js'
import { compare, dotsOf, type Version } from '../../model/register.js'
import { versionLabel } from '../../model/version-vector.js'
import { pathText } from '../../model/wording.js'
import type { GapFiller } from '../../snapshots/gap-filler.js'
import { firstAbsent } from '../../sync/download.js'
import { NoSource } from '../../sync/transfers.js'
import type { ListedVersion } from '../../tree/history.js'
import { locate, quoted } from '../../tree/paths.js'
import type { Replica } from '../../tree/replica.js'
import { isFolder } from '../../tree/rows.js'
import { hasLabel, pick, versionInfo, type VersionInfo } from './labels.js'
import { objectsAt } from './past.js'

export interface HistoryEntry extends VersionInfo {
  /** Whether its bytes are on this device. */
  local: boolean
  current: boolean
  /** On the last entry: older versions may exist, and no connected device could list them. */
  olderUnlisted?: true
}

const PIECE_BYTES = 1024 * 1024

/** Lists and reads the versions of files. */
export class Versions {
  constructor(
    private readonly replica: Replica,
    private readonly fetcher: Fetcher,
    private readonly filler: GapFiller,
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
        version.device === identity.device
          ? 'It was written here and has been dropped since. Another device may still have it.'
          : `It was written on "${identity.nameOf(version.device)}": bring that device online.`
      throw new UserError(`No connected device has this version of ${pathText(path)}. ${advice}`)
    }
  }

  async history(path: Path): Promise<HistoryEntry[]> {
    const { contents } = this.replica
    const entries: HistoryEntry[] = []
    await this.filler.fetchFor(objectsAt(this.replica, path))
    for (const { row, version } of this.versionsAt(path)) {
      const absent = await firstAbsent(
        this.replica,
        version.value.content,
        (hash) => !!contents.chunks.storesOf(hash),
      ).catch(() => true)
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
      await this.filler.fetchFor(objectsAt(this.replica, path))
      if (this.isPartlyListed(path) && !isListed())
        throw new UserError(
          `This device does not have the list of older versions of ${quoted(path)}, and no connected device does. ` +
            'Bring another device online, and try again.',
        )
    }
    const all = this.versionsAt(path, true)
    const versions = all.map(({ version }) => version)
    return all[
      versions.indexOf(pick(versions, label, `a version of ${quoted(path)}. See: bbfs history`))
    ] as (typeof all)[0]
  }

  private isPartlyListed(path: Path): boolean {
    return objectsAt(this.replica, path).some((row) => this.replica.gaps.hideVersionsOf(row))
  }

  /**
   * Newest first: each before what it replaced, whatever the clocks say. Resolving a conflict writes a version
   * again with its own author and time, and such repeats are left out unless `withRepeats`.
   */
  private versionsAt(path: Path, withRepeats = false): ListedVersion[] {
    const rows = objectsAt(this.replica, path)
    const files = rows.filter((row) => !isFolder(row))
    if (rows.length === 0) locate(this.replica, path)
    if (files.length === 0) throw new UserError(`${quoted(path)} is a folder. Name a file in it.`)
    const seen = new Set<string>()
    return files.flatMap((file) =>
      newestFirst(this.replica.history.acrossStores(file)).flatMap(({ row, version }) => {
        const key = `${version.device} ${version.time} ${bodyKey(version.value)}`
        return withRepeats || !seen.has(key) ? (seen.add(key), { row, version }) : []
      }),
    )
  }
}

function newestFirst(listed: ListedVersion[]): ListedVersion[] {
  const versions = listed.map(({ version }) => version)
  const successors = new Map(versions.map(({ dot }) => [dot, 0]))
  const byDot = new Map(listed.map((it) => [it.version.dot, it]))
  for (const dot of versions.flatMap(({ follows }) => follows))
    successors.set(dot, (successors.get(dot) ?? 0) + 1)
  const ready = versions.filter(({ dot }) => successors.get(dot) === 0)
  const sorted: ListedVersion[] = []
  while (ready.length > 0) {
    const next = ready.sort((a, b) => a.time - b.time || compare(a.dot, b.dot)).pop() as Version<Body>
    sorted.push(byDot.get(next.dot) as ListedVersion)
    for (const dot of next.follows) {
      successors.set(dot, (successors.get(dot) ?? 0) - 1)
      const version = byDot.get(dot)?.version
      if (version && successors.get(dot) === 0) ready.push(version)
    }
  }
  return sorted
}
