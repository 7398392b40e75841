import t from 'tap'
import { nameFromText } from '../../dist/model/ids.js'
import { DEFAULT_RULES, IgnoreRules } from '../../dist/model/ignore-rules.js'

const TEXT = '*.log\n# build output\nbuild/\n!keep.log\ncafé/\nmy notes.txt\n/top\nRésumé €.doc\n'

/** A path that ends in a slash is a folder. Undefined: no rule speaks of it. */
const VERDICTS = {
  'a.log': true,
  'deep/a.log': true,
  'A.LOG': undefined,
  'keep.log': false,
  '# build output': undefined,
  'build/': true,
  build: undefined,
  'café/': true,
  'my notes.txt': true,
  top: true,
  'deep/top': undefined,
  'Résumé €.doc': true,
  other: undefined,
}

const FILES = {
  'as UTF-8': Buffer.from(TEXT),
  'with a byte-order mark': Buffer.from(`\ufeff${TEXT}`),
  'with CRLF': Buffer.from(TEXT.replaceAll('\n', '\r\n')),
  'with CR': Buffer.from(TEXT.replaceAll('\n', '\r')),
  'with no final newline': Buffer.from(TEXT.trimEnd()),
  'with blank lines and trailing spaces': Buffer.from(`\n${TEXT.replaceAll('\n', '  \n\n')}`),
  'with decomposed accents': Buffer.from(TEXT.normalize('NFD')),
  'as UTF-16LE': Buffer.from(`\ufeff${TEXT}`, 'utf16le'),
  'as UTF-16BE': Buffer.from(`\ufeff${TEXT}`, 'utf16le').swap16(),
  'as UTF-16LE with no mark': Buffer.from(TEXT, 'utf16le'),
  'as UTF-16BE with no mark': Buffer.from(TEXT, 'utf16le').swap16(),
  'as Windows-1252': Buffer.from(TEXT.replace('€', '\x80'), 'latin1'),
}

function verdict(rules, path) {
  return rules.ignores(path.split('/').filter(Boolean).map(nameFromText), path.endsWith('/'))
}

const verdicts = (rules) =>
  Object.fromEntries(Object.keys(VERDICTS).map((path) => [path, verdict(rules, path)]))

for (const [form, bytes] of Object.entries(FILES)) {
  t.test(`rules saved ${form} mean the same`, async (t) => {
    t.strictSame(verdicts(IgnoreRules.parse(bytes)), VERDICTS)
  })
}

t.test('an empty file ignores nothing', async (t) => {
  t.strictSame([...new Set(Object.values(verdicts(IgnoreRules.parse(Buffer.alloc(0)))))], [undefined])
})

t.test('a rule matches an accented name however the name is encoded', async (t) => {
  const rules = IgnoreRules.parse(Buffer.from(TEXT))
  t.equal(verdict(rules, 'café/'.normalize('NFD')), true)
  t.equal(rules.ignores(['caf\xe9'], true), true)
})

t.test('a pattern that makes no sense does not spoil the others', async (t) => {
  t.strictSame(verdicts(IgnoreRules.parse(Buffer.from(`[z-a]\n[\n\\\n${TEXT}`))), VERDICTS)
})

t.test('swap and lock files are ignored by default, and documents that resemble them are not', async (t) => {
  for (const name of ['.doc.swp', '.#doc', '#doc#', '.~lock.doc.odt#', '~$doc.docx', '.Trash-1000/']) {
    t.equal(verdict(DEFAULT_RULES, name), true, name)
  }
  for (const name of ['movie.swf', '#1 hits.txt', 'package-lock.json', 'Trash/', '~notes']) {
    t.equal(verdict(DEFAULT_RULES, name), undefined, name)
  }
})
