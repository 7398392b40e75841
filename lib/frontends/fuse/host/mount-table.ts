import { readFileSync } from 'node:fs'

export const MOUNT_TYPE = 'fuse.bbfs'

export interface MountEntry {
  readonly path: string
  readonly type: string
  /** `major:minor`. Another mount may be given the same one after this has ended. */
  readonly device: string
}

/** The mounts at a canonical path, the visible one last. This reads only /proc, so a stuck mount cannot hang it. */
export function mountsAt(path: string): MountEntry[] {
  const wanted = Buffer.from(path).toString('latin1')
  return readFileSync('/proc/self/mountinfo', 'latin1')
    .split('\n')
    .map((line) => line.split(' '))
    .filter((fields) => unescape(fields[4] ?? '') === wanted)
    .map((fields) => ({ path, device: fields[2] ?? '', type: fields[fields.indexOf('-', 6) + 1] ?? '' }))
}

export function isVisible(mount: MountEntry): boolean {
  const top = mountsAt(mount.path).at(-1)
  return top?.device === mount.device && top.type === mount.type
}

function unescape(field: string): string {
  return field.replace(/\\([0-7]{3})/g, (_, octal: string) => String.fromCharCode(parseInt(octal, 8)))
}
