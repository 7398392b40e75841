/** Turns arguments into paths. A path here is a list of names from the root, as bytes (see `Name`). */
import { isUtf8 } from 'node:buffer'
import { readFileSync, readlinkSync } from 'node:fs'
import { UserError } from '../../../base/errors.js'
import { isValidName, nameFromText, nameToText, type Name, type Path } from '../../../model/ids.js'

const MAX_SYMLINKS = 40

function split(path: string): Name[] {
  return path.split('/').filter((name) => name !== '' && name !== '.') as Name[]
}

function join(path: Path): Buffer {
  return Buffer.from(`/${path.join('/')}`, 'latin1')
}

function startsWith(path: Path, prefix: Path): boolean {
  return prefix.every((name, index) => path[index] === name)
}

/** Null for anything but a symlink, and for whatever is missing or out of reach. */
function readLink(path: Path): string | null {
  try {
    return readlinkSync(join(path), 'latin1')
  } catch {
    return null
  }
}

function workingDirectory(): Name[] {
  const path = readlinkSync('/proc/self/cwd', 'latin1')
  try {
    process.cwd()
    return split(path)
  } catch {
    // The shell's folder is gone, perhaps because it was expelled. Its path is still of use, as in `bbfs admit .`.
    return split(path.replace(/ \(deleted\)$/, ''))
  }
}

/** Like realpath, but names need not exist. Only paths for which `mayBeLink` is true are looked up on disk. */
function resolve(argument: string, mayBeLink: (path: Path, isLast: boolean) => boolean): Path {
  if (argument === '') throw new UserError('The path is empty. Use . for the working directory.')
  const text = bytesOf(argument).toString('latin1')
  const pending = split(text)
  let path = text.startsWith('/') ? [] : workingDirectory()
  let symlinks = 0
  for (let name = pending.shift(); name !== undefined; name = pending.shift()) {
    const next = name === '..' ? path.slice(0, -1) : [...path, name]
    const target = name !== '..' && mayBeLink(next, pending.length === 0) ? readLink(next) : null
    if (target === null) {
      path = next
    } else {
      if (++symlinks > MAX_SYMLINKS)
        throw new UserError(`${argument} leads into a loop of symlinks. Mend them.`)
      pending.unshift(...split(target))
      if (target.startsWith('/')) path = []
    }
  }
  return path
}

/** The real, absolute path of a home or a mountpoint. */
export function resolveFolder(argument: string): string {
  const bytes = join(resolve(argument, () => true))
  if (isUtf8(bytes)) return bytes.toString()
  throw new UserError(`The path ${bytes.toString()} is not valid UTF-8. Choose a folder whose path is.`)
}

/** The path from the top of the mount. Symlinks are followed, unless the path ends in a symlink inside the mount. */
export function resolveInMount(argument: string, mountpoint: string): Path {
  const root = split(nameFromText(mountpoint))
  const path = resolve(
    argument,
    (path, isLast) => !startsWith(path, root) || (path.length > root.length && !isLast),
  )
  if (!startsWith(path, root)) {
    throw new UserError(`${join(path).toString()} is outside the mount. Give a path under ${mountpoint}`)
  }
  const names = path.slice(root.length)
  const invalid = names.find((name) => !isValidName(name))
  if (invalid) throw new UserError(`The name ${nameToText(invalid)} is too long to exist. Check the path.`)
  return names
}

const ESCAPE = 0xdc00

/**
 * Node turns bytes that are not UTF-8 into U+FFFD, which would name the wrong file. So such an argument is read
 * again from the kernel, and its high bytes are carried as lone surrogates, which no real text contains.
 */
export function readArguments(): string[] {
  const given = process.argv.slice(2)
  if (!given.some((argument) => argument.includes('\ufffd'))) return given
  const raw = readFileSync('/proc/self/cmdline', 'latin1').split('\0').slice(0, -1)
  return raw.slice(-given.length).map((argument) => {
    const bytes = Buffer.from(argument, 'latin1')
    if (isUtf8(bytes)) return bytes.toString()
    return argument.replace(/[\x80-\xff]/g, (byte) => String.fromCharCode(ESCAPE + byte.charCodeAt(0)))
  })
}

function bytesOf(argument: string): Buffer {
  // Latin-1 keeps the low byte of each character.
  return Buffer.from(argument, /\p{Surrogate}/u.test(argument) ? 'latin1' : 'utf8')
}
