import t from 'tap'
import { EchoResponder } from '../../../dist/frontends/fuse/echo/responder.js'
import { CUE_ACCEPTED } from '../../../dist/frontends/fuse/echo/script.js'
import { Errno } from '../../../dist/frontends/fuse/errno.js'
import { Opcode } from '../../../dist/frontends/fuse/protocol.js'
import { apart } from '../../sim/scene.js'

t.test('after its echo, a folder is looked up again only if the kernel holds it', async (t) => {
  const { b } = await apart('ab', (kernel) => kernel.mkdir('arrived'))
  const responder = new EchoResponder(b.device.fs)
  const lookUp = (name) => responder.answer({ opcode: Opcode.lookup, location: () => ({ parent: 1, name }) })
  const echo = () => {
    responder.expect([{ type: 'create', at: { parent: 1, name: 'arrived' }, folder: true }])
    return [lookUp(`${responder.cue}0`), lookUp(responder.cue)]
  }
  t.same(echo(), [Errno[CUE_ACCEPTED], Errno.ENOENT])
  b.kernel.stat('arrived')
  t.same(echo(), [Errno[CUE_ACCEPTED], Errno[CUE_ACCEPTED]])
})
