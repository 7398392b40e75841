import { UserError } from '../base/errors.js'
import type { Name, Path } from '../model/ids.js'
import { pathText } from '../model/wording.js'
import type { Entry } from './entries.js'
import type { Uses } from './replica.js'
import type { Row } from './rows.js'

type Parts = Uses<'objects' | 'entries'>

/** What a path names, expelled or not. */
export function locate({ entries, objects }: Parts, path: Path): Entry {
  const found = entries.along(path)
  if (found.length < path.length) {
    throw new UserError(`There is no ${quoted(path)} in the shared folder. Check the spelling and the case.`)
  }
  return found.at(-1) ?? { name: '' as Name, row: objects.rootFolder() }
}

export function describe({ entries }: Parts, row: Row): string {
  return pathText(entries.pathOf(row) ?? [entries.knownName(row)])
}

export function quoted(path: Path): string {
  return `"${pathText(path)}"`
}
