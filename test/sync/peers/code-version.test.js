import t from 'tap'
import { PROTOCOL_VERSION } from '../../../dist/sync/messages.js'
import { World } from '../../sim/world.js'

/** Gives every frame that the next machine sends another protocol version. */
function speak(world, version) {
  const { wires } = world
  wires.attach = (...args) => {
    delete wires.attach
    const network = wires.attach(...args)
    const onLink = network.onLink.bind(network)
    network.onLink = (listener) =>
      onLink((link) => {
        const send = link.send.bind(link)
        link.send = (frame) => send(Buffer.concat([Buffer.of(version), frame.subarray(1)]))
        listener(link)
      })
    return network
  }
}

t.test('a code from a device of another version fails with the device to update', async (t) => {
  for (const [version, older] of [
    [PROTOCOL_VERSION - 1, 'that device'],
    [PROTOCOL_VERSION + 1, 'this device'],
  ]) {
    const world = new World(1)
    speak(world, version)
    const host = await world.add('host')
    const guest = await world.add('guest')
    await t.rejects(world.link(host, guest), {
      message: new RegExp(`A device that answered speaks protocol ${version} .* Update bbfs on ${older}\\.$`),
    })
  }
})
