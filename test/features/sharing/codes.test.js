import { createHash, randomBytes } from 'node:crypto'
import t from 'tap'
import { UserError } from '../../../dist/base/errors.js'
import { formatCode, newCode, parseCode } from '../../../dist/features/sharing/codes.js'

const ALPHABET = '0123456789ABCDEFGHJKMNPQRSTVWXYZ'
const code = newCode('link', 1_800_000_000_000, (bytes) => Buffer.alloc(bytes, 'a fixed secret'))
const text = formatCode(code)

function refusal(input) {
  try {
    parseCode(input)
  } catch (error) {
    if (error instanceof UserError) return error.message
    throw error
  }
  return 'accepted'
}

t.test('a code of each kind reads back as it was made', async (t) => {
  for (const kind of ['link', 'share', 'enroll']) {
    const made = newCode(kind, 1_800_000_000_001, randomBytes)
    t.equal(made.expiresMs, 1_800_000_001_000)
    t.match(formatCode(made), /^([0-9A-Z]{5}-){7}[0-9A-Z]{5}$/)
    t.strictSame(parseCode(formatCode(made)), made)
  }
})

t.test('a code survives pasting and reading aloud', async (t) => {
  const variants = [
    text.toLowerCase(),
    text.replaceAll('-', ''),
    text.replaceAll('-', ' \r\n\t'),
    text.replaceAll('-', '\u2013\u200b\u00a0'),
    `“${text}”.`,
    `'${text}'`,
    text.replaceAll('0', 'O').replaceAll('1', 'l'),
    text.replaceAll('0', 'o').replaceAll('1', 'I'),
  ]
  for (const variant of variants) t.strictSame(parseCode(variant), code, JSON.stringify(variant))
})

t.test('any one wrong character is called a typing mistake', async (t) => {
  const plain = text.replaceAll('-', '')
  const typos = [...plain].flatMap((right, at) =>
    [...`${ALPHABET}U!`.replace(right, '')].map((wrong) => plain.slice(0, at) + wrong + plain.slice(at + 1)),
  )
  t.strictSame(
    [...typos, `${plain}0`].filter((typo) => !refusal(typo).includes('mistyped')),
    [],
  )
})

t.test('a code that was cut short is called incomplete', async (t) => {
  for (const cut of ['', text.slice(0, 3), text.slice(0, -1), text.slice(6)]) {
    t.match(refusal(cut), /incomplete/)
  }
})

t.test('a code of a later format asks for an upgrade', async (t) => {
  const body = Buffer.alloc(27, 0x20)
  const checksum = createHash('sha256').update('bbfs code').update(body).digest().subarray(0, 3)
  const digits = BigInt(`0x${Buffer.concat([body, checksum]).toString('hex')}`).toString(32)
  t.match(refusal([...digits].map((digit) => ALPHABET[parseInt(digit, 32)]).join('')), /newer release/)
})
