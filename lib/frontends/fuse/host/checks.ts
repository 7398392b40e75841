import { constants, existsSync } from 'node:fs'
import { readFile } from 'node:fs/promises'
import { messageOf } from '../../../base/errors.js'
import { builtBinding, INSTALL_BUILD_TOOLS } from './native-build.js'
import { loadBinding } from './native.js'
import { findProgram, isAccessible } from './programs.js'

export interface Check {
  readonly name: string
  readonly ok: boolean
  readonly detail: string
  readonly remedy?: string
}

/** What a mount needs from this machine. Builds the binding if it is missing and can be built. */
export async function checkMachine(options: { allowOther?: boolean } = {}): Promise<Check[]> {
  return [checkDevice(), checkFusermount(), await checkBinding(), await checkAllowOther(options.allowOther)]
}

export function isRoot(): boolean {
  return process.geteuid?.() === 0
}

function checkDevice(): Check {
  const name = 'FUSE device'
  if (!existsSync('/dev/fuse')) {
    const remedy = 'Run: sudo modprobe fuse (start a container with --device /dev/fuse --cap-add SYS_ADMIN)'
    return { name, ok: false, detail: '/dev/fuse is missing', remedy }
  }
  if (!isAccessible('/dev/fuse', constants.R_OK | constants.W_OK)) {
    return { name, ok: false, detail: 'you may not open /dev/fuse', remedy: 'Run: sudo chmod 666 /dev/fuse' }
  }
  return { name, ok: true, detail: '/dev/fuse' }
}

function checkFusermount(): Check {
  const name = 'fusermount'
  const path = findProgram(name)
  if (path !== undefined || isRoot()) return { name, ok: true, detail: path ?? 'root does not need it' }
  return { name, ok: false, detail: 'fusermount is missing', remedy: 'Run: sudo apt-get install fuse3' }
}

async function checkBinding(): Promise<Check> {
  const name = 'FUSE binding'
  try {
    const lack = builtBinding() === undefined ? missingBuildTool() : undefined
    if (lack !== undefined) {
      return { name, ok: false, detail: `${lack} is missing`, remedy: `Run: ${INSTALL_BUILD_TOOLS}` }
    }
    await loadBinding()
    return { name, ok: true, detail: 'built, and libfuse loads' }
  } catch (error) {
    return { name, ok: false, detail: 'it does not build or load', remedy: messageOf(error) }
  }
}

function missingBuildTool(): string | undefined {
  if (process.env.CC === undefined && findProgram('cc') === undefined) return 'a C compiler'
  if (findProgram('patch') === undefined) return 'patch'
  return existsSync('/usr/include/fuse/fuse.h') ? undefined : 'libfuse-dev'
}

/** This check fails only if the user asked for --allow-other, since most mounts do without it. */
async function checkAllowOther(wanted = false): Promise<Check> {
  const name = 'user_allow_other'
  const settings = await readFile('/etc/fuse.conf', 'utf8').catch(() => '')
  if (isRoot() || /^\s*user_allow_other\s*(#.*)?$/m.test(settings)) {
    return { name, ok: true, detail: '--allow-other is permitted' }
  }
  const detail = 'user_allow_other is not set in /etc/fuse.conf; only --allow-other needs it'
  if (!wanted) return { name, ok: true, detail }
  return { name, ok: false, detail, remedy: 'Run: echo user_allow_other | sudo tee -a /etc/fuse.conf' }
}
