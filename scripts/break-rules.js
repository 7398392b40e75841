/**
 * Shows that the simulator can fail: breaks one rule at a time in a copy of dist/, and expects it to notice.
 * Usage: node scripts/break-rules.js [WORDS OF A RULE...]
 */
import { spawnSync } from 'node:child_process'
import { cpSync, mkdtempSync, readFileSync, rmSync, symlinkSync, writeFileSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { fileURLToPath } from 'node:url'

const ROOT = fileURLToPath(new URL('..', import.meta.url))
const SEEDS = 2000
/** A patch is a file, a text in it, and what to insert after that text. `features` are switched on in every seed. */
const BREAKS = [
  {
    rule: 'an edit survives a concurrent delete',
    patches: [['model/places.js', 'function hasUnseenContent(state) {', 'return false;']],
  },
  {
    rule: 'concurrent edits both stay',
    patches: [
      [
        'model/register.js',
        'function joinRegisters(a, b) {',
        'if (a.heads.length && b.heads.length) a = { ...a, heads: [] };',
      ],
    ],
  },
  {
    rule: 'of moves that form a cycle, one loses',
    patches: [['model/cycles.js', 'function breakCycles(graph, suspects) {', 'return new Map();']],
  },
  {
    rule: 'the winner of two moves does not depend on arrival',
    patches: [
      [
        'model/places.js',
        'function comparePlaces(a, b) {',
        'return (globalThis.flip = -(globalThis.flip ?? 1));',
      ],
    ],
  },
  {
    rule: "a folder's entries stay until its own leaving has arrived",
    patches: [['model/migration.js', 'return !isFolder(copy.ids[0]) ||', ' true ||']],
  },
  {
    rule: 'a draft outlasts the move of its file to another store and back',
    features: 'open-files',
    patches: [
      [
        'tree/migrator.js',
        'if (before && before.inode !== row.inode && isFolder(row)',
        ' || before && before.inode !== row.inode',
      ],
      [
        'files/version-writer.js',
        'salvage(node, edit, body, isWholeIn) {',
        'return this.vfs.edits.drop(node, { dots: [], body });',
      ],
    ],
  },
  {
    rule: 'a write needs the rest of its file to be here',
    features: 'on-demand',
    patches: [['files/open-files.js', 'missingBase(node) {', 'return undefined;']],
  },
  {
    rule: 'leaving a share takes no file from its members',
    features: 'departures',
    patches: [
      [
        'features/sharing/share-leaver.js',
        'editor.claim(author.write(folder, { place: { ...at, moves: 0, born: true } }));',
        'return this.vfs.mover.follow(objects.rootFolder(store.number), objects.reload(folder), { known: true });',
      ],
    ],
  },
  {
    rule: 'earlier versions stay out of a share',
    patches: [['tree/migrator.js', 'if (target.store === ROOT_STORE', ' || true']],
  },
]

const wanted = process.argv.slice(2)
const chosen = BREAKS.filter(
  ({ rule }) => wanted.length === 0 || wanted.some((words) => rule.includes(words)),
)
if (chosen.length === 0) throw new Error(`No rule has these words: ${wanted.join(', ')}`)

let missed = 0
for (const { rule, patches, features } of chosen) {
  const copy = mkdtempSync(join(tmpdir(), 'bbfs-broken-'))
  for (const name of ['dist', 'test', 'scripts', 'package.json'])
    cpSync(join(ROOT, name), join(copy, name), { recursive: true })
  symlinkSync(join(ROOT, 'node_modules'), join(copy, 'node_modules'))
  for (const [file, anchor, fault] of patches) {
    const source = readFileSync(join(copy, 'dist', file), 'utf8')
    if (!source.includes(anchor)) throw new Error(`${file} no longer has: ${anchor}`)
    writeFileSync(join(copy, 'dist', file), source.replace(anchor, anchor + fault))
  }
  const args = [join(copy, 'scripts/simulate.js'), 1, SEEDS, '--no-shrink', '--first-failure']
  if (features) args.push('--features', features)
  const { stdout } = spawnSync(process.execPath, args, { encoding: 'utf8', timeout: 600_000 })
  rmSync(copy, { recursive: true })
  const seed = /^Seed (\d+) failed/m.exec(stdout)?.[1]
  console.log(
    `${rule}: ${seed ? `caught by seed ${seed} (${/^\w*Error.*/m.exec(stdout)?.[0]})` : 'NOT CAUGHT'}`,
  )
  if (!seed) missed++
}
process.exitCode = missed > 0 ? 1 : 0
