import { constants, existsSync, readFileSync } from 'node:fs'
import { mkdir, mkdtemp, open, readFile, rename, rm } from 'node:fs/promises'
import { createRequire } from 'node:module'
import { homedir } from 'node:os'
import { dirname, join } from 'node:path'
import { fileURLToPath } from 'node:url'
import { messageOf, UserError } from '../../../base/errors.js'
import { sha256 } from '../../../model/ids.js'
import { findProgram, isAccessible, isRoot, runProgram } from './programs.js'

const PACKAGE = fileURLToPath(new URL('../../../..', import.meta.url))
const PATCH = join(PACKAGE, 'native-notes', 'inode-channel.patch')

const INSTALL_BUILD_TOOLS = 'sudo apt-get install build-essential libfuse-dev fuse3'

/** The path of the patched binding, if it has been built. */
function builtBinding(): string | undefined {
  const name = bindingName()
  return buildFolders()
    .map((folder) => join(folder, name))
    .find((path) => existsSync(path))
}

/** Builds the binding unless it is there. Processes that race each build their own and rename it into place. */
export async function buildBinding(): Promise<string> {
  const built = builtBinding()
  if (built !== undefined) return built
  const folder = await writableFolder()
  const scratch = await mkdtemp(join(folder, 'scratch-'))
  try {
    const output = await compile(scratch)
    const file = await open(output)
    await file.sync().finally(() => file.close())
    const target = join(folder, bindingName())
    await rename(output, target)
    return target
  } finally {
    await rm(scratch, { recursive: true, force: true })
  }
}

async function compile(scratch: string): Promise<string> {
  const original = originalSource()
  const source = join(scratch, 'fuse-native.c')
  const output = join(scratch, 'binding.node')
  const macros = dirname(createRequire(original).resolve('napi-macros'))
  await runStep('patch', ['--batch', '--output', source, original, PATCH])
  await runStep(process.env.CC ?? 'cc', [
    ...['-O2', '-shared', '-fPIC', '-D_FILE_OFFSET_BITS=64', '-DNODE_GYP_MODULE_NAME=fuse'],
    ...[nodeHeaders(), macros, '/usr/include/fuse'].map((folder) => `-I${folder}`),
    ...[source, '-o', output, '-lfuse', '-pthread'],
  ])
  return output
}

async function runStep(program: string, args: string[]): Promise<void> {
  const { ok, stderr } = await runProgram(program, args)
  if (!ok) throw new UserError(`Cannot build the FUSE binding. Run: ${INSTALL_BUILD_TOOLS}\n${stderr}`)
}

function originalSource(): string {
  return createRequire(import.meta.url).resolve('fuse-native/fuse-native.c')
}

function bindingName(): string {
  const hash = sha256(readFileSync(PATCH), readFileSync(originalSource()))
  return `fuse-${process.arch}-${hash.slice(0, 16)}.node`
}

function nodeHeaders(): string {
  const folder = [join(process.execPath, '../../include/node'), '/usr/include/node'].find((candidate) =>
    existsSync(join(candidate, 'node_api.h')),
  )
  if (folder !== undefined) return folder
  throw new UserError(
    "Cannot build the FUSE binding without Node's headers. Run: sudo apt-get install libnode-dev",
  )
}

function buildFolders(): string[] {
  const cache = process.env.XDG_CACHE_HOME
  return [join(PACKAGE, 'build'), join(cache?.startsWith('/') ? cache : join(homedir(), '.cache'), 'bbfs')]
}

async function writableFolder(): Promise<string> {
  for (const folder of buildFolders()) {
    await mkdir(folder, { recursive: true }).catch(() => undefined)
    if (isAccessible(folder, constants.W_OK)) return folder
  }
  throw new UserError(
    `Cannot write the FUSE binding to ${buildFolders().join(' or ')}. Set XDG_CACHE_HOME to a folder of yours.`,
  )
}

export type Watch = object & { readonly brand: 'watch' }

/** What native-notes/inode-channel.patch adds to fuse-native. A negative result is an errno. */
export interface Binding {
  channel_mount(mountpoint: Buffer, options: Buffer): number
  channel_watch(fd: number, onReadable: () => void): Watch
  channel_unwatch(watch: Watch): void
  channel_receive(fd: number, buffer: Buffer, spinMicroseconds: number): number
  channel_reply(fd: number, id: number, errno: number, body: Buffer): number
  channel_notify(fd: number, messages: Buffer): Promise<number>
}

export async function loadBinding(): Promise<Binding> {
  const path = await buildBinding()
  try {
    return createRequire(import.meta.url)(path) as Binding
  } catch (error) {
    throw new UserError(`Cannot load the FUSE binding. Run: ${INSTALL_BUILD_TOOLS}\n${messageOf(error)}`)
  }
}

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
