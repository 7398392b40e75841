// Slow, so `scripts/test --quick` leaves it out.
import assert from 'node:assert/strict'
import { setImmediate } from 'node:timers/promises'
import t from 'tap'
import { EMPTY } from '../../dist/model/content.js'
import { scan } from '../../dist/db/database.js'
import { resized, written } from '../support/content-model.js'
import { MemoryDisk } from '../support/memory-disk.js'
import { KIB, MIB, noFetch, Rig, seededRandom, STORE } from '../support/rig.js'

const SEEDS = Number(process.env.BBFS_STORAGE_SEEDS ?? 25)
const NAMES = ['a', 'b', 'c']

/** Writes, seals, collects and fsyncs all at once, and dies at a random disk operation. */
async function simulate(seed) {
  const random = seededRandom(seed)
  const { below } = random
  const latency = async () => {
    for (let turns = below(4); turns > 0; turns--) await setImmediate()
  }
  // A small disk has small segments.
  const disk = new MemoryDisk({ totalBytes: 32 * MIB, latency })
  const rig = new Rig(disk, seed)
  /** The files after each step. */
  const history = [{}]
  let durableStep = 0

  for (let life = 0; life < 6; life++) {
    const { database, contents, table } = rig
    const files = database.table('files')
    const failures = []
    let death
    const die = () => {
      death = below(2) ? 'power' : 'kill'
      if (death === 'power') disk.losePower(random)
      else disk.crash()
    }
    const watch = (promise) => promise.catch((error) => death ?? failures.push(error))
    const draftOf = (name) => {
      const file = files.get(name)
      if (file?.draft) return contents.openDraft(file.draft)
      const draft = contents.createDraft(file?.content ?? EMPTY)
      files.put(name, { content: file?.content ?? EMPTY, draft: draft.id })
      return draft
    }
    const step = (name, bytes, change) => {
      database.transact(() => {
        change(draftOf(name))
        table.put('step', history.length)
      })
      history.push({ ...history.at(-1), [name]: bytes })
    }
    const act = (name, bytes = history.at(-1)[name] ?? Buffer.alloc(0)) => {
      const choice = below(12)
      const offset = below(bytes.length + 50 * KIB) % (2 * MIB)
      if (choice < 4) {
        const data = random(1 + below(below(4) ? 30 * KIB : 1200 * KIB))
        step(name, written(bytes, offset, data), (draft) => draft.write(offset, data))
      } else if (choice === 4) step(name, resized(bytes, offset), (draft) => draft.truncate(offset))
      else if (choice < 8 && files.get(name)?.draft) {
        const draft = draftOf(name)
        const { revision } = draft
        const done = (content) => {
          const settled = draft.revision === revision
          files.put(name, { content, draft: settled ? undefined : draft.id })
          if (settled) draft.discard()
        }
        watch(draft.seal(STORE, noFetch, done))
      } else if (choice === 8) {
        const reached = history.length - 1
        watch(database.durable().then(() => death ?? (durableStep = Math.max(durableStep, reached))))
      } else if (choice === 9) rig.env.fireTimers()
      else if (choice === 10)
        watch(contents.collectGarbage(() => Array.from(scan(files), ([, file]) => file.content)))
    }

    let operationsLeft = 1 + below(300)
    disk.onOperation = () => --operationsLeft === 0 && die()
    while (!death) {
      try {
        act(NAMES[below(NAMES.length)])
      } catch (error) {
        if (!death) throw error
      }
      if (below(2)) await setImmediate()
    }
    assert.deepEqual(failures, [])

    // Recovery may be cut short too.
    let lostPower = death === 'power'
    for (operationsLeft = 1 + below(12); death; operationsLeft = -1) {
      death = undefined
      try {
        rig.open()
      } catch (error) {
        if (!death) throw error
      }
      lostPower ||= death === 'power'
    }
    death = 'over'
    disk.onOperation = () => {}
    assert.deepEqual(rig.storage.damagedJournals(), [])

    const reached = rig.table.get('step') ?? 0
    assert.ok(reached >= (lostPower ? durableStep : history.length - 1), `seed ${seed} lost a step`)
    history.length = reached + 1
    durableStep = reached
    for (const [name, bytes] of Object.entries(history[reached])) {
      const file = rig.database.table('files').get(name)
      const sealed = rig.read(file.content)
      const found = file.draft ? rig.contents.openDraft(file.draft).read(0, Infinity, noFetch) : sealed
      assert.ok(found.equals(bytes), `seed ${seed} changed ${name}`)
    }
  }
}

t.setTimeout(600_000 + SEEDS * 2000)

t.test('kills and power cuts lose nothing that was promised, and no record names lost content', async (t) => {
  for (let seed = 0; seed < SEEDS; seed++) await t.resolves(simulate(seed), `seed ${seed}`)
})
