import type { Conflict, Path } from '../daemon/api.js'
import { locate } from '../device/paths.js'
import { pathText } from '../device/wording.js'
import { branchesOf, type Branch } from '../model/branches.js'
import { UserError } from '../model/errors.js'
import { dotsOf } from '../model/register.js'
import { inConflict } from '../replica/entries.js'
import type { Replica } from '../replica/replica.js'
import { pick, versionInfo } from './labels.js'

export function listConflicts(replica: Replica): Conflict[] {
  const { entries, history, gaps } = replica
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
      if (!ancestor) for (const store of gaps.storesHiding(row)) gaps.want(store)
      return {
        path: pathText(path),
        branches: branches.map((branch) => ({
          ...versionInfo(replica, branch.version),
          file: fileOf(branch),
        })),
        ancestor: ancestor ? versionInfo(replica, ancestor) : null,
      }
    })
    .sort((a, b) => (a.path < b.path ? -1 : 1))
}

export function resolveConflict(
  replica: Replica,
  path: Path,
  keep: string | undefined,
  discard: string | undefined,
): void {
  const { editor, database, stores } = replica
  const label = keep ?? discard
  if (label === undefined || (keep !== undefined && discard !== undefined)) {
    throw new UserError('Give either --keep or --discard, with a version from: bbfs conflicts')
  }
  const { row } = locate(replica, path)
  if (!inConflict(row)) throw new UserError(`${pathText(path)} has no conflict. See: bbfs conflicts`)
  if (!stores.mayWrite(row.store)) throw new UserError(`You may only view ${pathText(path)}. Ask an editor.`)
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
