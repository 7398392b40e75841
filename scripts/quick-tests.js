/**
 * Prints the test files that `scripts/test --quick` runs. A new file is one of them unless it starts daemons or has a
 * line that begins with `// Slow`. A line that begins with `// Quick` takes a file in though it starts daemons.
 */
import { readdirSync, readFileSync } from 'node:fs'
import { dirname, join, relative } from 'node:path'
import { fileURLToPath } from 'node:url'

const SCRIPT = fileURLToPath(import.meta.url)
const ROOT = join(dirname(SCRIPT), '..')
/** Every daemon in a test is started through this module. */
const SANDBOX = join(ROOT, 'scripts/sandbox.js')
/** Every simulated device is made through this module. */
const WORLD = join(ROOT, 'test/sim/world.js')

function loads(file, module, seen = new Set()) {
  if (file === module) return true
  if (seen.has(file) || relative(ROOT, file).startsWith('dist/')) return false
  seen.add(file)
  const imports = readFileSync(file, 'utf8').matchAll(/^(?:import .*|\} )from '(\.[^']+)'$/gm)
  return [...imports].some(([, path]) => loads(join(dirname(file), path), module, seen))
}

function isQuick(file) {
  const mark = /^\/\/ (Quick|Slow)\b/m.exec(readFileSync(file, 'utf8'))?.[1]
  return mark ? mark === 'Quick' : !loads(file, SANDBOX)
}

/** Paths from the root of the checkout. */
export function allTests() {
  const names = readdirSync(join(ROOT, 'test'), { recursive: true })
  return names.flatMap((name) => (name.endsWith('.test.js') ? `test/${name}` : [])).sort()
}

export function quickTests() {
  return allTests().filter((path) => isQuick(join(ROOT, path)))
}

/** The files that simulate devices and start no daemon, except those with a line that begins with `// Alone`. */
export function testsThatShareProcesses() {
  const mayShare = (file) =>
    loads(file, WORLD) && !loads(file, SANDBOX) && !/^\/\/ Alone\b/m.test(readFileSync(file, 'utf8'))
  return allTests().filter((path) => mayShare(join(ROOT, path)))
}

if (process.argv[1] === SCRIPT) console.log(quickTests().join('\n'))
