// Slow, so `scripts/test --quick` leaves it out.
import t from 'tap'
import { team } from '../../support/team.js'

const share = (a) => a.call('share', { path: 'top' })

/** Each takes several steps, and leaves the files in the folder `to`. */
const MOVES = {
  'sharing a folder': { to: 'top', run: share },
  'moving a folder into a share': {
    to: 'S/top',
    run: (a) => a.world.time.finish(a.kernel.rename('top', 'S/top')),
  },
  'leaving as the only member': { to: 'top', prepare: share, run: (a) => a.call('leave', { path: 'top' }) },
}

for (const [what, { to, prepare, run }] of Object.entries(MOVES)) {
  t.test(`the kernel's names stay right when a system error interrupts ${what}`, async (t) => {
    const { world, a } = await team({ b: 'editor' })
    for (const folder of ['top', 'top/inner']) a.kernel.mkdir(folder)
    for (let number = 0; number < 40; number++)
      for (const folder of ['top', 'top/inner']) a.kernel.write(`${folder}/n${number}`, 'text')
    await prepare?.(a)
    await world.quiet()
    const paths = a.kernel.walk('top').map(({ path }) => to + path.slice('top'.length))

    let appends = 0
    a.disk.onOperation = (kind) => {
      if (kind === 'append' && a.device.fs.busy && ++appends > 1)
        throw Object.assign(new Error('out of memory'), { code: 'ENOMEM' })
    }
    const added = []
    a.kernel.fs.onChange(({ type, at }) => type === 'added' && added.push(at.parent))
    await t.rejects(run(a))
    if (to !== 'top')
      t.ok(added.includes(a.kernel.nodeOf('S')), 'the kernel hears of the name that a failed rename made')
    a.kernel.stat(to)
    t.strictSame(a.kernel.staleNames(), [], 'while the move is half done')
    t.ok(a.kernel.walk(to).length < paths.length, 'some files have yet to arrive')
    for (let number = 0; number < 40; number++) a.kernel.stat(`${to}/n${number}`)

    await world.quiet()
    t.strictSame(a.kernel.staleNames(), [], 'once it has finished')
    t.strictSame(
      a.kernel.walk(to).map(({ path }) => path),
      paths,
    )
  })
}
