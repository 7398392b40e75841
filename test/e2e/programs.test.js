// Quick: this is the one file with real daemons that `scripts/test --quick` runs.
import { fileURLToPath } from 'node:url'
import t from 'tap'
import { cluster, fingerprint, settle } from './harness.js'

const PACKAGE = fileURLToPath(new URL('../../node_modules/commander', import.meta.url))
const GIT = `export GIT_CONFIG_GLOBAL=/dev/null
  git() { command git -c user.name=Test -c user.email=test@example.org "$@"; }`

const { sandbox, a, b } = await cluster(t, ['a', 'b'], { linked: true })

t.test('git clones, commits, collects garbage and finds the repository sound on both devices', async (t) => {
  const head = await a.sh(
    `${GIT}
    cp -a "$1" "$2" && (cd "$2" && git init -q && git add . && git commit -qm first)
    git clone -q "$2" repository && cd repository
    echo more >> Readme.md && git mv lib source && git commit -qam second
    git gc -q --aggressive --prune=now && git fsck --full --strict
    git rev-parse HEAD`,
    PACKAGE,
    sandbox.path('origin'),
  )
  await settle(a, b)
  const script = `${GIT}; cd repository; git fsck --full --strict; git status --porcelain; git rev-parse HEAD`
  t.equal(await b.sh(script), head)
})

t.test('tar keeps times and modes', async (t) => {
  const source = sandbox.path('archived')
  await a.sh(
    `cp -a "$1" "$2" && touch -d '1999-12-31 23:59:59.987654321' "$2/index.js" && ln -s index.js "$2/link"
    mkdir extracted && tar -C "$2" --format=posix -c . | tar -C extracted -xp`,
    PACKAGE,
    source,
  )
  await settle(a, b)
  const expected = await fingerprint(a, source)
  t.equal(await fingerprint(a, 'extracted'), expected)
  t.equal(await fingerprint(b, 'extracted'), expected)
})

t.test('SQLite works in WAL mode, and the database arrives whole', async (t) => {
  const printed = await a.sh(`sqlite3 data.db "
    PRAGMA journal_mode = WAL;
    CREATE TABLE item (id INTEGER PRIMARY KEY, body BLOB);
    WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n WHERE i < 5000)
      INSERT INTO item SELECT i, randomblob(500) FROM n;
    DELETE FROM item WHERE id % 2 = 0;" ".shell sqlite3 data.db 'SELECT count(*) FROM item'"`)
  t.strictSame(printed.split('\n').sort(), ['', '2500', 'wal'], 'a second process reads through the log')
  await settle(a, b)
  t.equal(await b.sh('sqlite3 data.db "PRAGMA integrity_check; SELECT count(*) FROM item"'), 'ok\n2500\n')
})

t.test('sed -i edits a file and keeps its mode', async (t) => {
  await a.sh('mkdir edited && echo "old text" > edited/file && chmod 640 edited/file')
  await settle(a, b)
  await b.sh('sed -i s/old/new/ edited/file')
  await settle(a, b)
  t.equal(await a.sh('cd edited; ls -A; cat file; stat -c %a file'), 'file\nnew text\n640\n')
})

t.test('a script and a binary run from the mount', async (t) => {
  await a.sh(`printf '#!/bin/sh\\necho script\\n' > script && chmod +x script && cp "$(type -P bash)" binary`)
  await settle(a, b)
  for (const device of [a, b])
    t.equal(await device.sh('./script; ./binary -c "echo binary"'), 'script\nbinary\n')
})
