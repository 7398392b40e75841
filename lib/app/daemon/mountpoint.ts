import { mkdirSync, readdirSync } from 'node:fs'
import { dirname } from 'node:path'
import { codeOf, messageOf, UserError } from '../../base/errors.js'
import { clearDeadMount, inspectMountpoint } from '../../frontends/fuse/host/mountpoint.js'

function contains(outer: string, inner: string): boolean {
  return `${inner}/`.startsWith(outer === '/' ? '/' : `${outer}/`)
}

/** Refuses places where the daemon would wait on itself, or sync its own keys. Creates nothing. */
export async function checkPlaces(home: string, mountpoint: string): Promise<void> {
  if (contains(mountpoint, home)) {
    throw new UserError(
      `The home ${home} is inside the mount ${mountpoint}, which would hide it. ` +
        'Mount another folder, or give a --home outside this one.',
    )
  }
  if (contains(home, mountpoint)) {
    throw new UserError(
      `The mount ${mountpoint} is inside the home ${home}, which is for bbfs's own files. Mount a folder outside it.`,
    )
  }
  for (let folder = home; folder !== '/'; folder = dirname(folder)) {
    if (['bbfs', 'dead'].includes(await inspectMountpoint(folder))) {
      throw new UserError(`The home ${home} is inside the mount ${folder}. Give a --home outside it.`)
    }
  }
  for (let folder = dirname(mountpoint); folder !== '/'; folder = dirname(folder)) {
    if ((await inspectMountpoint(folder)) === 'bbfs') {
      throw new UserError(`${mountpoint} is inside the bbfs mount ${folder}. Mount a folder outside it.`)
    }
  }
}

/** Leaves a folder with nothing mounted on it, and returns whether it is empty. */
export async function prepareMountpoint(mountpoint: string): Promise<boolean> {
  const state = await inspectMountpoint(mountpoint)
  if (state === 'bbfs' || state === 'other') {
    const user = state === 'bbfs' ? 'another bbfs device' : 'another file system'
    throw new UserError(
      `${mountpoint} is in use: ${user} is already mounted there. Unmount that, or choose another folder.`,
    )
  }
  if (state === 'dead') await clearDeadMount(mountpoint)
  try {
    mkdirSync(mountpoint, { recursive: true })
    return readdirSync(mountpoint).length === 0
  } catch (error) {
    const cause = codeOf(error) === 'EEXIST' ? 'it is not a folder' : messageOf(error)
    throw new UserError(`Cannot mount at ${mountpoint}: ${cause}. Choose a folder that you can write to.`)
  }
}

export function notEmpty(mountpoint: string): UserError {
  return new UserError(
    `${mountpoint} is not empty, and mounting would hide the files in it. ` +
      'Add --adopt to take them into the shared folder, or choose an empty folder.',
  )
}
