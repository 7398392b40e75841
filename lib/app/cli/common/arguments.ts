/**
 * Node turns bytes that are not UTF-8 into U+FFFD, which would name the wrong file. So such an argument is read
 * again from the kernel, and its high bytes are carried as lone surrogates, which no real text contains.
 */
import { isUtf8 } from 'node:buffer'
import { readFileSync } from 'node:fs'

const ESCAPE = 0xdc00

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

export function bytesOf(argument: string): Buffer {
  // Latin-1 keeps the low byte of each character.
  return Buffer.from(argument, /\p{Surrogate}/u.test(argument) ? 'latin1' : 'utf8')
}
