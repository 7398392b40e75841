// Slow, so `scripts/test --quick` leaves it out.
import t from 'tap'
import { apart, converges } from '../sim/scene.js'
import { commitsKept, edit, lastEdits } from './edits.js'

const received = ({ api }) => api.status().traffic.bytesReceived

t.test(
  'a new device pays for the tree and not for past edits, and one that was away still merges',
  async (t) => {
    const EDITS = 10_000
    const { world, a, b } = await apart('ab', (kernel) => kernel.write('f0', 'first'))
    b.kernel.write('f0', 'written while away')
    b.kernel.write('new', 'made while away')
    await edit(a, '', EDITS)
    t.ok(commitsKept(a) < EDITS / 4, `${commitsKept(a)} commits are kept`)

    const c = await world.add('c')
    world.partition([a, c])
    await world.link(a, c)
    await world.quiet()
    t.ok(received(c) < 600_000, `${received(c)} bytes`)
    t.ok((await c.call('history', { path: 'f1' })).length > 10, 'history is there for the asking')

    // The absent device meets only the one that never saw the commits that its own follow.
    await world.meet(b, c)
    const expected = { ...lastEdits('', EDITS), new: 'made while away' }
    await converges(t, world, { ...expected, f0: [expected.f0, 'written while away'] })
  },
)
