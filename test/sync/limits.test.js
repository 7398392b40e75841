import t from 'tap'
import { seededBytes } from '../support/seeded.js'
import { apart } from '../sim/scene.js'

const received = ({ api }) => api.status().traffic.contentBytesReceived

for (const [key, on] of [
  ['upload-limit', 'a'],
  ['download-limit', 'b'],
]) {
  t.test(`${key} holds, lets names through, and changes at once`, async (t) => {
    const scene = await apart('ab')
    const { world, a, b } = scene
    await scene[on].call('config', { key, value: '20kB' })
    a.kernel.write('big', seededBytes(8e6))
    await world.time.run(1000)
    world.partition([a, b])
    await world.time.run(150_000)
    t.ok(Math.abs(received(b) / 150 / 20_000 - 1) < 0.15, `${received(b) / 150} bytes a second`)
    a.kernel.mkdir('new')
    t.ok(await world.time.run(500, () => b.kernel.stat('new')))
    await scene[on].call('config', { key, value: 'off' })
    t.ok(await world.time.run(2000, () => received(b) >= 8e6))
    t.ok(received(b) < 8.1e6)
  })
}
