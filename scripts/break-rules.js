/** Shows that the simulator can fail: breaks one rule at a time in a copy of dist/, and expects it to notice. */
import { spawnSync } from 'node:child_process'
import { cpSync, mkdtempSync, readFileSync, rmSync, symlinkSync, writeFileSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { fileURLToPath } from 'node:url'

const ROOT = fileURLToPath(new URL('..', import.meta.url))
const SEEDS = 2000
const BREAKS = [
  [
    'an edit survives a concurrent delete',
    'model/places.js',
    'function hasUnseenContent(state) {',
    'return false;',
  ],
  [
    'concurrent edits both stay',
    'model/register.js',
    'function joinRegisters(a, b) {',
    'if (a.heads.length && b.heads.length) a = { ...a, heads: [] };',
  ],
  [
    'of moves that form a cycle, one loses',
    'model/cycles.js',
    'function breakCycles(graph, suspects) {',
    'return new Map();',
  ],
  [
    'the winner of two moves does not depend on arrival',
    'model/places.js',
    'function comparePlaces(a, b) {',
    'return (globalThis.flip = -(globalThis.flip ?? 1));',
  ],
  [
    "a folder's entries stay until its own leaving has arrived",
    'sharing/strays.js',
    'return !isFolder(row) ||',
    ' true ||',
  ],
]

let missed = 0
for (const [rule, file, anchor, fault] of BREAKS) {
  const copy = mkdtempSync(join(tmpdir(), 'bbfs-broken-'))
  for (const name of ['dist', 'test', 'scripts', 'package.json'])
    cpSync(join(ROOT, name), join(copy, name), { recursive: true })
  symlinkSync(join(ROOT, 'node_modules'), join(copy, 'node_modules'))
  const source = readFileSync(join(copy, 'dist', file), 'utf8')
  if (!source.includes(anchor)) throw new Error(`${file} no longer has: ${anchor}`)
  writeFileSync(join(copy, 'dist', file), source.replace(anchor, anchor + fault))
  const args = [join(copy, 'scripts/simulate.js'), 1, SEEDS, '--no-shrink', '--first-failure']
  const { stdout } = spawnSync(process.execPath, args, { encoding: 'utf8', timeout: 600_000 })
  rmSync(copy, { recursive: true })
  const seed = /^Seed (\d+) failed/m.exec(stdout)?.[1]
  console.log(
    `${rule}: ${seed ? `caught by seed ${seed} (${/^\w*Error.*/m.exec(stdout)?.[0]})` : 'NOT CAUGHT'}`,
  )
  if (!seed) missed++
}
process.exitCode = missed > 0 ? 1 : 0
