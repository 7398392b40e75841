// Slow, so `scripts/test --quick` leaves it out.
// Alone, since it measures the heap of its process.
import { setFlagsFromString } from 'node:v8'
import { runInNewContext } from 'node:vm'
import t from 'tap'
import { endorse, signCertificate } from '../../../dist/members/certificates.js'
import { keyPairFrom } from '../../../dist/model/signatures.js'
import { MAX_UNKNOWN_BYTES } from '../../../dist/sync/reports.js'
import { seededBytes } from '../../support/seeded.js'
import { Forger, stillSyncs, withBadPeer } from '../../support/bad-peer.js'

const MIB = 1024 * 1024
const DEVICES = 40
/** About 260 KB as it is sent, and 1.5 MB once decoded. */
const KNOWLEDGE = Array.from({ length: 20_000 }, () => ({
  writer: seededBytes(12).toString('hex'),
  sequence: 1,
}))

setFlagsFromString('--expose-gc')
const collectGarbage = runInNewContext('gc')

/** Leaves out buffers, in which the simulated disks lie. */
function heapBytes() {
  collectGarbage()
  return process.memoryUsage().heapUsed
}

function report(store, keys) {
  return { type: 'report', report: new Forger({ keys }).report(store, { knowledge: KNOWLEDGE }), sentTo: [] }
}

const newKeys = () => Array.from({ length: DEVICES }, () => keyPairFrom(seededBytes(32)))
const reportOn = ({ device, replica }, keys) => device.sync.reports.of(replica.stores.root, keys.publicKey)

t.test('reports of made-up devices are kept within a bound, and not passed on', async (t) => {
  const scene = await withBadPeer()
  const { world, a, b, bad, store } = scene
  const madeUp = newKeys()
  const notices = madeUp.map((keys) => report(store, keys))
  for (const notice of notices) await bad.tell(a, notice)
  await world.time.run(2000)
  const kept = (machine) => madeUp.filter((keys) => reportOn(machine, keys)).length
  t.strictSame([kept(a), kept(b)], [Math.floor(MAX_UNKNOWN_BYTES / notices[0].report.bytes.length), 0])
  await stillSyncs(t, scene)
})

t.test("a flood of reports from a member's many devices takes bounded memory", async (t) => {
  const scene = await withBadPeer()
  const { world, a, b, bad, store } = scene
  const { user, chain } = bad.certificate
  const devices = newKeys()
  const certificates = devices.map((keys) => {
    const endorsement = endorse(bad.keys, user, keys.publicKey)
    return signCertificate(keys, {
      user,
      chain: [...chain, endorsement],
      name: 'one of many',
      revision: 0,
      dormant: false,
    })
  })
  await bad.push(
    a,
    bad.commit(
      store,
      certificates.map((certificate) => ({ type: 'certificate', certificate })),
    ),
  )
  const before = heapBytes()
  for (const keys of devices) await bad.tell(a, report(store, keys))
  await world.time.run(2000)
  const grown = heapBytes() - before
  t.ok(grown < 2 * 48 * MIB, `two devices grew by ${Math.round(grown / MIB)} MiB`)
  for (const machine of [a, b]) t.ok(devices.every((keys) => reportOn(machine, keys).revision === 1))
  await stillSyncs(t, scene)
})
