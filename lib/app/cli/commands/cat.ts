import type { Context } from '../common/context.js'

const HELP = `
    With --json, the bytes are in "data", in base64.

    Example:
      bbfs cat notes.txt --version 3f9a1c20 | diff - notes.txt`

export function addCat(context: Context): void {
  context
    .command('cat <PATH>', 'write a file, or one version of it, to standard output', HELP)
    .option('--version <VERSION>', 'a version or branch, as `bbfs history` or `bbfs conflicts` prints it')
    .action((path: string, { version }: { version?: string }) => cat(context, path, version))
}

async function cat(context: Context, argument: string, version: string | undefined): Promise<void> {
  const path = await context.path(argument)
  const kept: Buffer[] = []
  for (let offset = 0; ;) {
    const piece = await context.call('read', { path, version, offset })
    const bytes = Buffer.from(piece.data, 'base64')
    version = piece.version
    offset += bytes.length
    if (bytes.length === 0) break
    if (context.output.json) kept.push(bytes)
    else if (!(await write(bytes))) return
  }
  context.output.result({ version, data: Buffer.concat(kept).toString('base64') }, [])
}

/** Writes to standard output, and resolves to false if its reader has gone. */
function write(bytes: Buffer): Promise<boolean> {
  return new Promise((resolve) => process.stdout.write(bytes, (error) => resolve(!error)))
}
