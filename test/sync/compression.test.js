import { deflateRawSync } from 'node:zlib'
import t from 'tap'
import { realEnvironment } from '../../dist/app/daemon/environment.js'
import { packChunks, unpackChunks } from '../../dist/sync/transfer/compression.js'
import { seededBytes } from '../support/seeded.js'
import { apart } from '../sim/scene.js'

t.test('text is compressed on the wire and arrives whole', async (t) => {
  const { world, a, b } = await apart('ab')
  const text = Array.from({ length: 50_000 }, (_, line) => `${line} GET /page/${line % 97} 200\n`).join('')
  a.kernel.write('log', text)
  await world.heal()
  t.ok((await b.read('log')) === text)
  t.ok(b.api.status().traffic.bytesReceived < text.length / 3)
})

t.test('a large reply is compressed on another thread', async (t) => {
  const chunks = [Buffer.alloc(200_000, 'some text '), undefined]
  const packing = packChunks(chunks, realEnvironment().deflate)
  t.type(packing, Promise)
  t.ok((await packing).deflated.length < 10_000)
  t.strictSame(unpackChunks(await packing), chunks)
})

t.test('random bytes are sent as they are', async (t) => {
  const chunks = [seededBytes(65_536), undefined, seededBytes(300)]
  t.strictSame(packChunks(chunks), { chunks })
})

t.test('a reply that would inflate beyond any honest size is refused', async (t) => {
  t.throws(() => unpackChunks({ chunks: [], deflated: deflateRawSync(Buffer.alloc(64e6)) }), /malformed/)
})
