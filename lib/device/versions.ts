import type { Conflict, Path, VersionInfo } from '../daemon/api.js'
import { branchesOf, type Branch } from '../model/branches.js'
import { UserError } from '../model/errors.js'
import type { Body } from '../model/object.js'
import { dotsOf, type Version } from '../model/register.js'
import { versionLabel } from '../model/version-vector.js'
import { inConflict } from '../replica/entries.js'
import type { Replica } from '../replica/replica.js'
import { isFolder, type Row } from '../replica/rows.js'
import { NoSource } from '../sync/transfers.js'
import type { Fetcher } from '../vfs/publisher.js'
import { locate } from './paths.js'
import { isoTime, pathText } from './wording.js'

const PIECE_BYTES = 1024 * 1024
const SHORTEST_LABEL = 4

/** Lists, reads and resolves the branches of files. */
export class Versions {
  constructor(
    private readonly replica: Replica,
    private readonly fetcher: Fetcher,
  ) {}

  conflicts(): Conflict[] {
    const { entries, history } = this.replica
    return [...entries.conflicted()]
      .flatMap((row) => {
        const path = entries.pathOf(row)
        if (!path || !row.slot) return []
        const views = entries.at(row.store, row.slot).filter((entry) => entry.row.id === row.id)
        const branches = branchesOf(row.state)
        const fileOf = ({ key }: Branch): string => {
          const view = views.find(({ branch }) => branch?.key === key)
          return pathText(view ? [...path.slice(0, -1), view.name] : path)
        }
        const ancestor = history.commonAncestor(
          row,
          branches.map(({ versions }) => dotsOf(versions)),
        )
        return {
          path: pathText(path),
          branches: branches.map((branch) => ({ ...this.info(branch.version), file: fileOf(branch) })),
          ancestor: ancestor ? this.info(ancestor) : null,
        }
      })
      .sort((a, b) => (a.path < b.path ? -1 : 1))
  }

  resolve(path: Path, keep: string | undefined, discard: string | undefined): void {
    const { editor, database, stores } = this.replica
    const label = keep ?? discard
    if (label === undefined || (keep !== undefined && discard !== undefined)) {
      throw new UserError('Give either --keep or --discard, with a version from: bbfs conflicts')
    }
    const { row } = locate(this.replica, path)
    if (!inConflict(row)) throw new UserError(`${pathText(path)} has no conflict. See: bbfs conflicts`)
    if (!stores.mayWrite(row.store))
      throw new UserError(`You may only view ${pathText(path)}. Ask an editor.`)
    const branches = branchesOf(row.state)
    const versions = branches.flatMap((branch) => branch.versions)
    const chosen = pick(versions, label, `a branch of ${pathText(path)}. See: bbfs conflicts`)
    const branch = branches.find((it) => it.versions.includes(chosen)) as Branch
    const others = branches.filter((it) => it !== branch)
    database.transact(() => {
      if (keep === undefined) editor.discardBranch(row, branch)
      else editor.settleBranches(row, branch, others)
    })
  }

  async read(
    path: Path,
    label: string | undefined,
    offset: number,
  ): Promise<{ version: string; data: string }> {
    const { row, branch } = locate(this.replica, path)
    if (isFolder(row)) throw new UserError(`${pathText(path)} is a folder. Name a file in it.`)
    const shown = branch?.version.dot ?? row.shown?.dots.at(-1)
    const wanted = label ?? (shown ? versionLabel(shown) : '')
    const version = pick(this.allOf(row), wanted, `a version of ${pathText(path)}. See: bbfs conflicts`)
    const { content, target } = version.value
    try {
      const data =
        target === undefined
          ? await this.replica.contents.read(content, offset, PIECE_BYTES, this.fetcher(row))
          : Buffer.from(target, 'latin1').subarray(offset)
      return { version: versionLabel(version.dot), data: data.toString('base64') }
    } catch (error) {
      if (!(error instanceof NoSource)) throw error
      const author = this.replica.identity.nameOf(version.device)
      throw new UserError(
        `No connected device has this version of ${pathText(path)}. Bring ${author} online.`,
      )
    }
  }

  info({ dot, device, time, value }: Version<Body>): VersionInfo {
    const { identity } = this.replica
    return {
      version: versionLabel(dot),
      device: identity.nameOf(device),
      user: identity.cardOf(device)?.user.name ?? 'unknown',
      time: isoTime(time),
      size: value.target?.length ?? value.content.size,
    }
  }

  private allOf(row: Row): Version<Body>[] {
    const versions = [...(row.state.body?.heads ?? []), ...this.replica.history.bodies(row)]
    return [...new Map(versions.map((version) => [version.dot, version])).values()]
  }
}

/** A label may be cut short, as long as it names one version. */
function pick(versions: readonly Version<Body>[], label: string, what: string): Version<Body> {
  const start = label.trim().toLowerCase()
  const matches =
    start.length < SHORTEST_LABEL ? [] : versions.filter(({ dot }) => versionLabel(dot).startsWith(start))
  if (matches.length > 1) throw new UserError(`"${label}" fits several versions. Give more of it.`)
  if (!matches[0]) throw new UserError(`"${label}" is not ${what}`)
  return matches[0]
}
