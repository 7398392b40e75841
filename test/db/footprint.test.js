// Slow, so `scripts/test --quick` leaves it out.
import t from 'tap'
import { bytesPerFile } from '../support/footprint.js'

t.test('a small file takes under 900 bytes of metadata, on its author and on a receiver', async (t) => {
  const results = await bytesPerFile(['author', 'receiver'], 4000)
  // The rest is the ballast, and the pages that the last flushes replaced. Neither grows beyond some megabytes.
  for (const [name, { pages, recovery }] of Object.entries(results))
    t.ok(pages + recovery < 900, `${pages} + ${recovery} bytes on the ${name}`)
})
