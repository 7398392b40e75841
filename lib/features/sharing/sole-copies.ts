import { deviceOf, type Certificate } from '../../members/certificates.js'
import { branchesOf } from '../../model/branches.js'
import { describe } from '../../tree/paths.js'
import type { Replica } from '../../tree/replica.js'
import type { Row } from '../../tree/rows.js'

const STEP = 512

/**
 * The paths of the files whose only copy may be on one of `holders`. It goes by the devices' last reports, which
 * `isOn` reads: true if a device has a file, false if it lacks it, and undefined if it does not keep it.
 */
export async function soleCopiesOn(
  replica: Replica,
  holders: readonly Certificate[],
  known: readonly Certificate[],
  isOn: (device: Certificate, file: Row) => boolean | undefined,
): Promise<string[]> {
  const { objects, localContent, env } = replica
  const leaving = holders.map(deviceOf)
  const others = known.filter((certificate) => !leaving.includes(deviceOf(certificate)))
  const isSole = (row: Row): boolean => {
    const absent = branchesOf(row.state).filter(
      ({ version: { value } }) => value.content.size > 0 && !localContent.isCopy(row, value),
    )
    if (absent.length === 0 || others.some((certificate) => isOn(certificate, row))) return false
    return absent.some(({ version: { device } }) => {
      if (leaving.includes(device)) return true
      // An author that keeps the file has its own version, even if its report is behind.
      const authorKeeps = others.some(
        (certificate) => deviceOf(certificate) === device && isOn(certificate, row) !== undefined,
      )
      return !authorKeeps && holders.some((certificate) => isOn(certificate, row) !== undefined)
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
