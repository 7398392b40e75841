import { existsSync, readdirSync, readFileSync } from 'node:fs'
import { dirname, join } from 'node:path'
import { fileURLToPath } from 'node:url'
import t from 'tap'

const ROOT = fileURLToPath(new URL('..', import.meta.url))
const PAGES = [
  ...readdirSync(ROOT),
  ...['docs', 'native-notes'].flatMap((folder) =>
    readdirSync(join(ROOT, folder), { recursive: true }).map((name) => join(folder, name)),
  ),
].filter((path) => path.endsWith('.md'))

const read = (page) => readFileSync(join(ROOT, page), 'utf8')
const withoutCodeBlocks = (text) => text.replace(/^ *```.*?^ *```/gms, '')

/** Everything that the first group of `pattern` matches in the pages, with the page that it is on. */
function findAll(pattern, prepare = (text) => text) {
  return PAGES.flatMap((page) =>
    [...prepare(read(page)).matchAll(pattern)].map(([, target]) => ({ page, target })),
  )
}

/** The anchors that GitHub gives to a page's headings. */
function anchorsOf(page) {
  return [...withoutCodeBlocks(read(page)).matchAll(/^#+ (.*)$/gm)].map(([, heading]) =>
    heading
      .toLowerCase()
      .replace(/[^\w -]/g, '')
      .replaceAll(' ', '-'),
  )
}

function leadsSomewhere({ page, target }) {
  const [path, anchor] = target.split('#')
  const file = path ? join(dirname(page), path) : page
  return existsSync(join(ROOT, file)) && (!anchor || anchorsOf(file).includes(anchor))
}

t.test('every relative link in the docs leads to a file, and to a heading if it names one', async (t) => {
  const links = findAll(/\]\((?!\w+:)([^)\s]+)\)/g, withoutCodeBlocks)
  t.ok(links.length > 0, 'links were found')
  t.strictSame(
    links.filter((link) => !leadsSomewhere(link)),
    [],
  )
})

t.test('every source path that the docs name exists', async (t) => {
  const paths = findAll(/(?<![\w./-])((?:lib|test|scripts|bin)\/[\w./*-]*[\w/*])/g)
  t.ok(paths.length > 0, 'paths were found')
  // Of a pattern such as test/e2e/*.test.js, only the folder is checked.
  t.strictSame(
    paths.filter(({ target }) => !existsSync(join(ROOT, target.replace(/[^/]*\*.*/, '')))),
    [],
  )
})
