import { readdirSync, readFileSync } from 'node:fs'
import t from 'tap'
import { SCHEMA } from '../../dist/db/schema.js'

const LIB = new URL('../../lib/', import.meta.url)
/** Matches `database.table('name')`, and `table: 'name'` in the options of a class that opens it for its caller. */
const OPENING = /(?:\.table(?:<[^(]*>)?\(\s*|\btable: )(['"])(.+?)\1/g

const modules = readdirSync(LIB, { recursive: true })
  .filter((path) => path.endsWith('.ts'))
  .map((path) => {
    const source = readFileSync(new URL(path, LIB), 'utf8')
    return { path, source, opens: Array.from(source.matchAll(OPENING), (match) => match[2]) }
  })

t.test('each table is opened by its owner, and by nothing else but an upgrade', async (t) => {
  for (const [name, { owner }] of Object.entries(SCHEMA)) {
    const declaration = new RegExp(`^export (class|function|async function) ${owner}\\b`, 'm')
    const openers = modules.filter(({ opens }) => opens.includes(name))
    const owners = openers.filter(({ source }) => declaration.test(source))
    const others = openers.filter(
      (each) => !owners.includes(each) && !each.path.startsWith('engine/upgrade/'),
    )
    t.strictSame(
      { owners: owners.length, others: others.map(({ path }) => path) },
      { owners: 1, others: [] },
      `"${name}" belongs to ${owner}`,
    )
  }
})

t.test('a derived table names other tables as its sources', async (t) => {
  for (const [name, { kind, sources }] of Object.entries(SCHEMA)) {
    if (kind !== 'derived') continue
    t.ok(sources.length > 0 && sources.every((source) => source !== name && source in SCHEMA), name)
  }
})
