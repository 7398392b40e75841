import { must } from '../../base/assert.js'
import { UserError } from '../../base/errors.js'
import { branchesOf, type Branch } from '../../model/branches.js'
import { pathText, type Path } from '../../model/ids.js'
import { authorOf, dotsOf } from '../../model/register.js'
import type { Collector } from '../../sync/collector/collector.js'
import { NoSource } from '../../sync/transfer/transfers.js'
import { locate } from '../../tree/entries.js'
import type { Uses } from '../../tree/replica.js'
import { inConflict } from '../../tree/rows.js'
import type { HistoryQuery } from './history-query.js'
import { pickVersion, versionInfo, type VersionInfo } from './versions.js'

type Parts = Uses<'identity' | 'objects' | 'stores' | 'history' | 'unlisted' | 'entries' | 'editor'>

export interface Conflict {
  path: string
  /** `file` is the path at which the branch shows on this device. */
  branches: (VersionInfo & { file: string })[]
  /** The latest version that all branches descend from. */
  ancestor: VersionInfo | null
}

export function listConflicts(replica: Parts, query: Pick<HistoryQuery, 'want'>): Conflict[] {
  const { entries, history, unlisted, objects } = replica
  return [...objects.conflicted()]
    .flatMap((row) => {
      const path = entries.pathOf(row)
      if (!path || !row.slot) return []
      const views = entries.at(row.store, row.slot).filter((entry) => entry.row.id === row.id)
      const branches = branchesOf(row.state)
      const infoOf = ({ key, version }: Branch): Conflict['branches'][number] => {
        const view = views.find(({ branch }) => branch?.key === key)
        const file = pathText(view ? [...path.slice(0, -1), view.name] : path)
        return { ...versionInfo(replica, version), file }
      }
      const heads = branches.map(({ versions }) => dotsOf(versions))
      const ancestor = history.commonAncestor(row, heads)
      if (!ancestor) query.want(unlisted.storesHiding(row))
      return {
        path: pathText(path),
        branches: branches.map(infoOf),
        ancestor: ancestor ? versionInfo(replica, ancestor) : null,
      }
    })
    .sort((a, b) => (a.path < b.path ? -1 : 1))
}

/**
 * Keeps or discards one branch. The branch that stays is fetched first, so resolving never makes a file unreadable.
 * `connected` resolves once peers have had time to connect. If another version arrives during either wait, nothing is
 * resolved, since the user has not chosen to drop that one.
 */
export async function resolveConflict(
  replica: Parts,
  collector: Pick<Collector, 'fetchWhole'>,
  connected: () => Promise<void>,
  path: Path,
  keep: string | undefined,
  discard: string | undefined,
): Promise<void> {
  const { editor, database, stores, objects, identity } = replica
  const label = keep ?? discard
  if (label === undefined || (keep !== undefined && discard !== undefined)) {
    throw new UserError('Give either --keep or --discard, with a version from: bbfs conflicts')
  }
  const { row } = locate(replica, path)
  if (!inConflict(row)) throw new UserError(`${pathText(path)} has no conflict. See: bbfs conflicts`)
  if (!stores.mayWrite(row.store)) throw new UserError(`You may only view ${pathText(path)}. Ask an editor.`)
  const branches = branchesOf(row.state)
  const versions = branches.flatMap((branch) => branch.versions.map((version) => ({ branch, version })))
  const { branch } = pickVersion(versions, label, `a branch of ${pathText(path)}. See: bbfs conflicts`)
  const kept =
    keep === undefined ? must(editor.successorOf(row, branch), 'a conflict has two branches') : branch
  await connected()
  await collector.fetchWhole(row, kept.key).catch((error: unknown) => {
    if (!(error instanceof NoSource)) throw error
    throw new UserError(
      `${pathText(path)} is unchanged: no connected device has the content of version ` +
        `${versionInfo(replica, kept.version).version}, which ${identity.nameOf(authorOf(kept.version))} wrote. ` +
        'Bring online a device that has it, or keep another version.',
    )
  })
  const now = objects.get(row)
  const heads = dotsOf(now?.slot && now.state.body?.heads)
  if (!now || !stores.mayWrite(now.store) || heads.join() !== dotsOf(row.state.body?.heads).join())
    throw new UserError(`${pathText(path)} changed meanwhile, so nothing was resolved. See: bbfs conflicts`)
  const dropped = keep === undefined ? [branch] : branches.filter((it) => it !== branch)
  database.transact(() => editor.settleBranches(now, kept, dropped))
}
