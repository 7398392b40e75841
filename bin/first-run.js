/**
 * The package holds sources, and compiles them when it is first run. No install script can do that: scripts
 * may be blocked, and `npm install -g` of a git URL breaks if package.json has `prepare`, `prepack`, `build`
 * or an install script, because the install that npm then runs in its temporary clone is global too.
 */
import { createHash } from 'node:crypto'
import fs from 'node:fs'
import { createRequire } from 'node:module'
import { homedir } from 'node:os'
import { dirname, isAbsolute, join } from 'node:path'
import { fileURLToPath } from 'node:url'

const PACKAGE = fileURLToPath(new URL('..', import.meta.url))
const MAIN = 'dist/app/cli/main.js'

/** Resolves to the path of the compiled program: in the package if that is writable, or else in the cache. */
export async function findOrBuild() {
  if (fs.existsSync(join(PACKAGE, MAIN))) return join(PACKAGE, MAIN)
  const root = isWritable(PACKAGE) ? PACKAGE : cachedRoot()
  if (fs.existsSync(join(root, MAIN))) return join(root, MAIN)
  if (process.stderr.isTTY) console.error('Preparing bbfs for its first run...')
  try {
    if (root !== PACKAGE) mirrorPackage(root)
    build(root)
  } catch (error) {
    const remedy =
      error.code === 'MODULE_NOT_FOUND' ? `Run \`npm ci\` in ${PACKAGE}` : 'Check that you can write there.'
    throw new Error(`Cannot compile into ${root} (${error.message.split('\n')[0]}). ${remedy}`, {
      cause: error,
    })
  }
  return join(root, MAIN)
}

function isWritable(folder) {
  try {
    fs.accessSync(folder, fs.constants.W_OK)
    return true
  } catch {
    return false
  }
}

/** Every installation gets its own, even of the same release in the same place. */
function cachedRoot() {
  const { XDG_CACHE_HOME = '' } = process.env
  const cache = isAbsolute(XDG_CACHE_HOME) ? XDG_CACHE_HOME : join(homedir(), '.cache')
  const { ctimeMs } = fs.statSync(join(PACKAGE, 'package.json'))
  return join(cache, 'bbfs', createHash('sha256').update(`${PACKAGE}${ctimeMs}`).digest('hex').slice(0, 16))
}

/** The program finds its dependencies and its other files beside dist/. */
function mirrorPackage(root) {
  fs.mkdirSync(root, { recursive: true })
  for (const name of ['bin', 'lib', 'native-notes', 'node_modules', 'package.json']) {
    try {
      fs.symlinkSync(join(PACKAGE, name), join(root, name))
    } catch (error) {
      if (error.code !== 'EEXIST') throw error
    }
  }
}

/** Processes that race each build their own, and the first to finish renames it into place. */
function build(root) {
  const scratch = fs.mkdtempSync(join(root, '.dist-'))
  const built = join(scratch, 'dist')
  try {
    transpile(join(PACKAGE, 'lib'), built)
    fs.cpSync(join(PACKAGE, 'lib/app/web/static'), join(built, 'app/web/static'), { recursive: true })
    fs.renameSync(built, join(root, 'dist'))
  } catch (error) {
    if (error.code !== 'ENOTEMPTY') throw error
    // In a checkout, an interrupted `tsc` may have left a part of dist/.
    if (!fs.existsSync(join(root, MAIN))) fs.cpSync(built, join(root, 'dist'), { recursive: true })
  } finally {
    fs.rmSync(scratch, { recursive: true, force: true })
  }
}

function transpile(sources, target) {
  const typescript = createRequire(import.meta.url)('typescript')
  const settings = JSON.parse(fs.readFileSync(join(PACKAGE, 'tsconfig.json'), 'utf8')).compilerOptions
  const compilerOptions = { target: settings.target, module: 'ESNext', verbatimModuleSyntax: true }
  for (const fileName of fs.readdirSync(sources, { recursive: true })) {
    if (!fileName.endsWith('.ts') || fileName.endsWith('.d.ts')) continue
    const source = fs.readFileSync(join(sources, fileName), 'utf8')
    const output = join(target, fileName.replace(/ts$/, 'js'))
    fs.mkdirSync(dirname(output), { recursive: true })
    fs.writeFileSync(output, typescript.transpileModule(source, { fileName, compilerOptions }).outputText)
  }
}
