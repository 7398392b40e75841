import { bodyKey, branchesOf, mtimeOf, seenBodyOf, type SeenBody } from '../model/branches.js'
import type { Body } from '../model/object.js'
import { dotsOf } from '../model/register.js'
import type { Replica } from '../tree/replica.js'
import type { Row } from '../tree/rows.js'

/**
 * Makes `body` the version after `base`, and returns what a further write descends from. Bytes that did not
 * change are no edit, so they cannot conflict with one.
 */
export function writeVersion(
  replica: Replica,
  row: Row,
  base: SeenBody,
  body: Body,
  whole: boolean,
): SeenBody {
  const { author, rows } = replica
  const [baseKey, newKey] = [bodyKey(base.body), bodyKey(body)]
  const same = branchesOf(row.state).find(({ key }) => key === baseKey)
  if (newKey !== baseKey) {
    const follows = [...new Set([...base.dots, ...dotsOf(same?.versions)])]
    const written = author.write(row, { body: { value: body, follows, whole } }, row.ctime)
    const branch = branchesOf(written.state).find(({ key }) => key === newKey)
    if (!branch) throw new Error('a version that was just written is not a branch')
    return seenBodyOf(branch)
  }
  if (same && mtimeOf(row.state, seenBodyOf(same)) !== body.mtime) {
    author.write(row, { touch: { mtime: body.mtime, of: same.version.dot } })
  } else rows.put(row)
  return same ? seenBodyOf(same) : base
}
