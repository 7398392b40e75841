import { constants, existsSync, readFileSync } from 'node:fs'
import { mkdir, mkdtemp, open, rename, rm } from 'node:fs/promises'
import { createRequire } from 'node:module'
import { homedir } from 'node:os'
import { dirname, join } from 'node:path'
import { fileURLToPath } from 'node:url'
import { UserError } from '../../../base/errors.js'
import { sha256 } from '../../../model/ids.js'
import { isAccessible, runProgram } from './programs.js'

const PACKAGE = fileURLToPath(new URL('../../../..', import.meta.url))
const PATCH = join(PACKAGE, 'native-notes', 'inode-channel.patch')

export const INSTALL_BUILD_TOOLS = 'sudo apt-get install build-essential libfuse-dev fuse3'

/** The path of the patched binding, if it has been built. */
export function builtBinding(): string | undefined {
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
