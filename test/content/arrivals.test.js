import t from 'tap'
import { CutterThread } from '../../dist/content/cutter-thread.js'
import { ProtocolError } from '../../dist/base/errors.js'
import { sha256 } from '../../dist/model/ids.js'
import { openRealDisk } from '../../dist/db/real-disk.js'
import { MemoryDisk } from '../support/memory-disk.js'
import { bytesOf, KIB, onBothDisks, Rig, STORE, temporaryFolder } from '../support/rig.js'

const batch = (seed) =>
  [64, 1, 200, 30, 64]
    .map((size, index) => bytesOf(`${seed} ${index}`, size * KIB))
    .map((it) => [sha256(it), it])
const holds = ({ contents }, arrivals) =>
  arrivals.every(([hash, data]) => contents.chunks.read(hash)?.equals(data))

/** A disk whose next background operation waits until it is let go. */
function gatedRig(seed) {
  const gate = {}
  const latency = () => (gate.open ? Promise.resolve() : new Promise((resolve) => (gate.open = resolve)))
  return { gate, rig: new Rig(new MemoryDisk({ latency }), seed) }
}

t.test('batches are kept by way of other threads, beside other writes', async (t) => {
  const folder = temporaryFolder()
  const rig = new Rig(openRealDisk(folder), 0, new CutterThread(folder))
  t.teardown(() => rig.storage.close())
  const batches = [1, 2, 3].map(batch)
  const receiving = batches.map((arrivals) => rig.contents.receive(arrivals, STORE))
  t.notOk(rig.contents.chunks.storesOf(batches[0][0][0]), 'not before they are verified')
  const own = await rig.store(bytesOf('own', 5000))
  await Promise.all(receiving)
  t.ok(holds(rig, batches.flat()))
  t.ok(rig.read(own).equals(bytesOf('own', 5000)))
  t.equal(rig.contents.usage().reclaimableBytes, 0)
})

onBothDisks(t, 'a long chunk that does not match its hash is refused', async (t, rig) => {
  const arrivals = batch(1)
  const [hash, data] = arrivals[2]
  data[99] ^= 1
  t.type(await rig.contents.receive(arrivals, STORE).catch((error) => error), ProtocolError)
  t.strictSame(
    [hash, sha256(data)].map((it) => rig.contents.chunks.storesOf(it)),
    [undefined, undefined],
  )
  t.equal(rig.contents.usage().reclaimableBytes, data.length)
})

t.test('a write that fails in the background is made again', async (t) => {
  const { gate, rig } = gatedRig()
  const receiving = rig.contents.receive(batch(1), STORE)
  rig.disk.onOperation = () => {
    rig.disk.onOperation = () => {}
    throw new Error('It failed')
  }
  gate.open()
  await receiving
  t.ok(holds(rig, batch(1)))
})

t.test('a batch whose segment is collected meanwhile is written again', async (t) => {
  const { gate, rig } = gatedRig()
  const receiving = rig.contents.receive(batch(1).slice(2), STORE)
  await rig.contents.collectGarbage(() => [])
  t.notOk(rig.file('segment-'))
  gate.open()
  await receiving
  await rig.database.durable()
  t.ok(holds(rig, batch(1).slice(2)))
})

t.test('an fsync that passes a write under way does not count for it', async (t) => {
  const lost = []
  for (let seed = 0; seed < 12; seed++) {
    const { gate, rig } = gatedRig(seed)
    const receiving = rig.contents.receive(batch(1), STORE)
    await rig.database.durable()
    gate.open()
    await receiving
    if (seed % 2) rig.crash()
    await rig.database.durable()
    rig.losePower()
    if (!holds(rig, batch(1))) lost.push(seed)
  }
  t.strictSame(lost, [])
})
