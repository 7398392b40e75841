/** Two devices give up the same content at once. */
import { seededBytes } from '../support/seeded.js'

const race =
  (drop, path, undo) =>
  async (t, { a, b, all, sync }) => {
    const text = seededBytes(500_000).toString('hex')
    await a.write({ 'folder/file': text })
    await sync()
    await b.call('pin', path)
    const outcomes = await Promise.allSettled(all.map((device) => device.call(drop, path, { force: false })))
    t.ok(
      outcomes.some(({ status }) => status === 'rejected'),
      'one is refused',
    )
    const statuses = [await a.status('folder/file'), await b.status('folder/file')]
    t.ok(
      statuses.some(({ presence }) => presence === 'pinned'),
      'one keeps it',
    )
    if (drop === 'evict') t.ok((await a.read('folder/file')) === text, 'it still reads')

    for (const device of all) await device.call(undo, path)
    await sync()
    for (const device of all) {
      t.strictSame(await device.paths(), ['folder', 'folder/file'])
      t.ok((await device.read('folder/file')) === text, `it is whole on ${device.name}`)
    }
  }

export const stories = {
  'two devices that evict the same file at once leave a copy': race('evict', 'folder/file', 'pin'),
  'two devices that expel the same file at once leave a copy': race('expel', 'folder/file', 'admit'),
  'two devices that expel the same folder at once leave a copy': race('expel', 'folder', 'admit'),
}
