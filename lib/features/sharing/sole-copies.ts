import { deviceOf, type Certificate } from '../../members/certificates.js'
import { branchesOf } from '../../model/branches.js'
import { describe } from '../../tree/entries.js'
import type { Uses } from '../../tree/replica.js'
import type { Row } from '../../tree/rows.js'

/** Whether a device's last report says that it has a file as it is now. Undefined if it does not keep the file. */
export type HasFetched = (device: Certificate, file: Row) => boolean | undefined

const STEP = 512

/** The paths of the files whose only copy may be on one of `holders`, going by the devices' last reports. */
export async function soleCopiesOn(
  replica: Uses<'objects' | 'localContent' | 'entries'>,
  holders: readonly Certificate[],
  known: readonly Certificate[],
  hasFetched: HasFetched,
): Promise<string[]> {
  const { objects, localContent, env } = replica
  const leaving = holders.map(deviceOf)
  const others = known.filter((it) => !leaving.includes(deviceOf(it)))
  const isSole = (row: Row): boolean => {
    const absent = branchesOf(row.state).filter(
      ({ version: { value } }) => value.content.size > 0 && !localContent.isCopy(row, value),
    )
    if (absent.length === 0 || others.some((it) => hasFetched(it, row))) return false
    return absent.some(({ version: { device } }) => {
      if (leaving.includes(device)) return true
      // An author that keeps the file has its own version, even if its report is behind.
      const authorKeeps = others.some((it) => deviceOf(it) === device && hasFetched(it, row) !== undefined)
      return !authorKeeps && holders.some((it) => hasFetched(it, row) !== undefined)
    })
  }
  const paths: string[] = []
  let steps = 0
  for (const row of objects.subtree(objects.rootFolder())) {
    if (isSole(row)) paths.push(describe(replica, row))
    if (++steps % STEP === 0) await env.clock.pause()
  }
  return paths.sort()
}
