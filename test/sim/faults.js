/** System errors that pass, and bits that flip on the disk. */
import assert from 'node:assert/strict'
import { skip } from './actions.js'
import { filesOn, holds } from './inspect.js'
import { crash } from './programs.js'

/** Every injected error has these words in its message. */
export const INJECTED = 'a simulated shortage'

/** By error: the operations of the memory disk that can meet it. A read or an fsync may have to open its file first. */
const SHORTAGES = {
  EMFILE: ['create', 'read', 'fsync'],
  ENFILE: ['create', 'read', 'fsync'],
  ENOMEM: ['create', 'read', 'fsync', 'append', 'commit'],
}

export const SYSTEM_ERRORS = {
  'run short': [
    1,
    ({ run, world: { time }, machine, dice }) => {
      const code = dice.pick(Object.keys(SHORTAGES))
      const ms = dice.pick([20, 1500, 20_000])
      const [until, oneIn] = [time.now + ms, dice.pick([1, 1, 3])]
      run.ranShort.add(machine)
      machine.disk.onOperation = (kind) => {
        if (time.now < until && SHORTAGES[code].includes(kind) && dice.below(oneIn) === 0)
          throw Object.assign(new Error(`${code}: ${INJECTED}`), { code })
      }
      return `${code} for ${ms} ms`
    },
  ],
}

/** Long files have all but their last bytes in common, so the bit is one of those. */
function flipContent({ run, machine, ledger, dice }) {
  const held = filesOn(machine).filter(({ size, content }) => size >= 8 && holds(machine, content))
  const versions = ledger.candidates(dice.pick(held) ?? skip())
  const tail = versions[0].bytes.subarray(-100)
  const segments = [...machine.disk.files].filter(([name]) => name.startsWith('segment-'))
  const [, { bytes }] = segments.findLast(([, file]) => file.bytes.includes(tail)) ?? skip()
  bytes[bytes.lastIndexOf(tail) + dice.below(tail.length)] ^= 1 << dice.below(8)
  for (const version of ledger.versions) version.rotted ||= version.bytes.includes(tail)
  run.damaged.add(machine)
  return `of ${versions[0]}`
}

/** The device runs on the damaged record for a while, among its peers, and then its user repairs it. */
async function flipRecord({ run, world, machine, dice }) {
  const { entries } = machine.disk
  const key = dice.pick([...entries.keys()]) ?? skip()
  run.damaged.add(machine)
  await crash(run, machine, {
    meanwhile: () => entries.has(key) && machine.disk.flipBit(key, dice.next() >>> 1),
  })
  world.partition(world.machines)
  await world.time.run(dice.pick([100, 3000]))
  const { causes } = await machine.call('fsck', { repair: true })
  const left = causes.filter((cause) => !['content', 'old-version', 'draft'].includes(cause))
  assert.ok(left.length === 0, `repair left damage: ${left} on ${machine.name}, in ${JSON.stringify(key)}`)
  return JSON.stringify(key.slice(0, 24))
}

export const FLIPPED_CONTENT = {
  'flip a bit of content': [3, flipContent],
  repair: [1, ({ machine }) => machine.call('fsck', { repair: true }).then(({ causes }) => causes.join())],
}

export const FLIPPED_RECORDS = { 'flip a bit of a record': [1, flipRecord] }
