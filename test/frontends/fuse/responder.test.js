import t from 'tap'
import { MARKER_ACCEPTED } from '../../../dist/frontends/fuse/inotify/events.js'
import { HelperResponder } from '../../../dist/frontends/fuse/inotify/responder.js'
import { Errno, Opcode } from '../../../dist/frontends/fuse/kernel/protocol.js'
import { apart } from '../../sim/scene.js'

t.test('after its replay, a folder is looked up again only if the kernel holds it', async (t) => {
  const { b } = await apart('ab', (kernel) => kernel.mkdir('arrived'))
  const responder = new HelperResponder(b.device.fs)
  const lookUp = (name) => responder.answer({ opcode: Opcode.lookup, location: () => ({ parent: 1, name }) })
  const event = () => {
    responder.expect([{ type: 'create', at: { parent: 1, name: 'arrived' }, folder: true }])
    return [lookUp(`${responder.marker}0`), lookUp(responder.marker)]
  }
  t.same(event(), [Errno[MARKER_ACCEPTED], Errno.ENOENT])
  b.kernel.stat('arrived')
  t.same(event(), [Errno[MARKER_ACCEPTED], Errno[MARKER_ACCEPTED]])
})
