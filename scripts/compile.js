// Compiles lib/ into dist/. Prints to standard error only, since a command's own output may follow.
import { spawnSync } from 'node:child_process'
import { cpSync, existsSync, rmSync } from 'node:fs'
import { createRequire } from 'node:module'
import { fileURLToPath } from 'node:url'

const root = fileURLToPath(new URL('..', import.meta.url))

function fail(message) {
  console.error(`bbfs: ${message}`)
  process.exit(1)
}

function findCompiler() {
  try {
    return createRequire(import.meta.url).resolve('typescript/bin/tsc')
  } catch {
    return fail(`The TypeScript compiler is not installed. Run \`npm ci --include=dev\` in ${root}`)
  }
}

// After `npm ci --omit=dev` there are no types to check against. The first run compiles without them.
if (process.env.npm_lifecycle_event === 'prepublish' && !existsSync(`${root}node_modules/@types/node`)) {
  rmSync(`${root}dist`, { recursive: true, force: true })
  process.exit(0)
}

// The compiler trusts its record of the last build, even when the output has gone.
if (!existsSync(`${root}dist/app/cli/main.js`)) rmSync(`${root}dist/.tsbuildinfo`, { force: true })
const { status } = spawnSync(process.execPath, [findCompiler()], { cwd: root, stdio: ['ignore', 2, 2] })
if (status !== 0) fail(`Could not compile the sources in ${root}. Mend the errors above and try again.`)
cpSync(`${root}lib/app/web/static`, `${root}dist/app/web/static`, { recursive: true })
