/** What becomes of a draft that cannot be its file's next version. Both functions run inside a transaction. */
import { bodyKey, branchesOf } from '../model/branches.js'
import { withSuffix } from '../model/clashes.js'
import type { Name } from '../model/ids.js'
import type { Body } from '../model/object.js'
import type { Replica } from '../tree/replica.js'
import type { Row } from '../tree/rows.js'

/** Adds `body` to a shared file's history, as a branch that is discarded at once. The file keeps its bytes. */
export function keepInHistory({ author, editor }: Replica, row: Row, body: Body, whole: boolean): void {
  const isBody = ({ key }: { key: string }): boolean => key === bodyKey(body)
  if (branchesOf(row.state).some(isBody)) return
  const current = row.shown && bodyKey(row.shown.body)
  const written = author.write(row, { body: { value: body, follows: [], whole } })
  const branches = branchesOf(written.state)
  const kept = branches.find(({ key }) => key === current) ?? branches.find((branch) => !isBody(branch))
  if (kept) editor.settleBranches(written, kept, branches.filter(isBody))
}

/**
 * Makes `body` a file of its own, named after the file that it was written to. The new file is local-only and
 * private, since the folder may have other readers than that file had.
 */
export function keepAsFile(
  { editor, entries }: Replica,
  folder: Row,
  name: Name,
  body: Body,
  whole: boolean,
): Row {
  const wanted = withSuffix(name, ' (recovered)')
  const parts = { body: { value: body, follows: [], whole }, mode: 0o600 }
  return editor.create('file', folder, entries.unusedName(folder, wanted), parts, { local: {} })
}
