// Seeded fuzzing from valid samples. FUZZ_INPUTS sets the inputs per decoder for a long run.
import t from 'tap'
import { decode, encode } from '../../../dist/base/codec.js'
import { ProtocolError } from '../../../dist/base/errors.js'
import { readEntry } from '../../../dist/members/entries.js'
import { decodeIndex, encodeIndex } from '../../../dist/content/chunk-tree.js'
import { decodePage, encodePage, readSnapshot } from '../../../dist/log/snapshot.js'
import { readCommit, recordsIn } from '../../../dist/log/commit.js'
import { readReport } from '../../../dist/log/report.js'
import { ROOT, sha256 } from '../../../dist/model/ids.js'
import { offerMessage, readMessage, ackMessage } from '../../../dist/net/link-messages.js'
import { frameCodec, PROTOCOL_VERSION } from '../../../dist/sync/messages.js'
import { Random } from '../../sim/random.js'
import { stillSyncs, withBadPeer } from '../../support/bad-peer.js'

const INPUTS = Number(process.env.FUZZ_INPUTS ?? 2000)
const scene = await withBadPeer()
const { world, a, bad, store } = scene
const { certificate } = bad
const heads = bad.headsOf(store)
await bad.tell(a, { type: 'heads', store, heads }, { type: 'reports', store, have: [] })

const file = a.row('file').id
const records = [
  ...bad.file('new'),
  bad.place(bad.newId('folder'), 'folder', {
    from: { parent: ROOT, name: 'old' },
    journey: { count: 1, store },
  }),
  bad.record('mode', file, 0o4755, bad.dots(2)),
  bad.record('touch', file, { mtime: 1n }),
  bad.record('extended', file, [{ name: 'user.note', value: 'text' }]),
  { type: 'replaced', object: file, part: 'mode', vector: bad.dots(2) },
]
const { signed, writer } = bad.commit(store, [...records, { type: 'certificate', certificate }])
const snapshot = bad.snapshot(store, {
  heads,
  writers: [{ writer, sequence: 1, certificate: 0 }],
  certificates: [certificate],
  entry: sha256(),
  introductions: [{ certificate }],
  pages: [sha256()],
  records: 1,
  history: { records: 1, latest: 2 },
})
const entry = bad.entry(
  store,
  { type: 'open', list: a.replica.stores.root.access },
  { introduces: [certificate] },
)
const frames = bad.heard.map((message) =>
  encode(frameCodec, { version: PROTOCOL_VERSION, messages: [message] }),
)
const { report } = bad.heard.find(({ notice }) => notice?.type === 'report').notice
const leaves = ['a', 'b'].map((text) => ({ size: 1, hash: sha256(text), depth: 0 }))

function mutated(random, sample) {
  const at = random.below(sample.length)
  const extreme = Buffer.alloc(1 + random.below(9), random.pick([0, 0xfd, 0xfe, 0xff]))
  const inserted = random.below(3) === 0 ? extreme : random.bytes(1 + random.below(3))
  const removed = random.pick([inserted.length, inserted.length, inserted.length, 0, 1, sample.length])
  return Buffer.concat([sample.subarray(0, at), inserted, sample.subarray(at + removed)])
}

/** Undefined if the input is refused. */
function attempt(read, input) {
  try {
    return read(input)
  } catch (error) {
    if (!(error instanceof ProtocolError)) throw new Error(`on ${input.toString('hex')}`, { cause: error })
  }
}

for (const [name, [read, samples]] of Object.entries({
  frame: [(bytes) => decode(frameCodec, bytes), frames],
  envelope: [(envelope) => readCommit({ ...signed, envelope }), [signed.envelope]],
  'commit body': [(body) => recordsIn({ signed: { body } }), [signed.body]],
  snapshot: [(header) => readSnapshot({ header }), [snapshot.signed.header]],
  page: [(bytes) => decodePage(encodePage(decodePage(bytes))), [encodePage(records)]],
  'member entry': [(fields) => readEntry({ fields }), [entry.signed.fields]],
  report: [(bytes) => readReport({ bytes }), [report.bytes]],
  'index chunk': [(bytes) => decodeIndex({ size: 2, depth: 1 }, bytes), [encodeIndex(1, leaves)]],
  'link message': [readMessage, [ackMessage(7), offerMessage({ hosts: ['127.0.0.1'], port: 1 })]],
})) {
  t.test(`a damaged ${name} is read or refused, and causes no other error`, async (t) => {
    const random = new Random(name)
    let taken = 0
    for (let count = 0; count < INPUTS; count++)
      if (attempt(read, mutated(random, random.pick(samples)))) taken++
    t.ok(taken > 0 && taken < INPUTS, `${taken} of ${INPUTS} were read`)
  })
}

t.test('damaged records that a member signed, and damaged frames, leave devices in step', async (t) => {
  const random = new Random('live')
  bad.answer = ({ type }) => ({ pull: { commits: [] }, want: { chunks: [] }, has: { answers: [] } })[type]
  for (let count = 0; count < INPUTS / 20; count++) {
    if (bad.dropped) await bad.reconnect(a)
    const damaged = attempt(decodePage, mutated(random, encodePage(records)))
    if (damaged) await bad.push(a, bad.commit(store, damaged))
    bad.linkTo(a)?.send(mutated(random, random.pick(frames)))
    await world.time.run(20)
  }
  bad.disconnect(a)
  await stillSyncs(t, scene)
})
