import { writeFileSync } from 'node:fs'
import { fileURLToPath } from 'node:url'
import t from 'tap'
import { finish } from '../../../scripts/sandbox.js'
import { cluster } from '../../e2e/harness.js'

const TERMINAL = fileURLToPath(new URL('terminal.py', import.meta.url))
const { sandbox, a } = await cluster(t, ['a'], { mounted: false })
writeFileSync(sandbox.path('odd name.txt'), '')

/** What is typed before Tab, and the words that the command then gets. */
const CASES = {
  unm: ['unmount'],
  'mount --ado': ['mount', '--adopt'],
  'status --js': ['status', '--json'],
  '--home status desk': ['--home', 'status', 'desktop'],
  '--bootstrap host:1 desk': ['--bootstrap', 'host:1', 'desktop'],
  'service unin': ['service', 'uninstall'],
  'service install --allow': ['service', 'install', '--allow-other'],
  'share --role v': ['share', '--role', 'viewer'],
  'share --role=v': ['share', '--role=viewer'],
  'completion z': ['completion', 'zsh'],
  'pin od': ['pin', 'odd name.txt'],
  'link od': ['link', 'od'],
}

const SHELLS = {
  bash: { flags: '--norc', prelude: '' },
  zsh: { flags: '-f', prelude: 'autoload compinit; compinit -uD;' },
}

for (const [shell, { flags, prelude }] of Object.entries(SHELLS)) {
  t.test(`Tab completes commands, flags, choices and paths in ${shell}`, async (t) => {
    writeFileSync(sandbox.path('script'), await a.run('completion', shell))
    const setUp = `${prelude} source ./script; bbfs() { printf '%s|' "$@"; }; bbfs`
    const lines = Object.keys(CASES).map((typed) => `bbfs ${typed}\t`)
    const { stdout, stderr } = await finish(
      sandbox.spawn(['python3', TERMINAL, shell, flags, setUp, ...lines]),
    )
    t.equal(stderr, '')
    const [, ...outputs] = JSON.parse(stdout)
    t.strictSame(
      outputs,
      Object.values(CASES).map((words) => `${words.join('|')}|`),
    )
  })
}
