import { createHash } from 'node:crypto'
import t from 'tap'
import { membersOf, NO_ACCESS, roleIn, storeIdOf } from '../../dist/members/access.js'
import { endorse, rootStoreOf, signCertificate } from '../../dist/members/certificates.js'
import { NO_CUT, readEntry, signEntry, verifyEntry } from '../../dist/members/entries.js'
import { MemberGraph } from '../../dist/members/member-graph.js'
import { ROOT } from '../../dist/model/ids.js'
import { keyPairFrom } from '../../dist/model/signatures.js'
import { Random } from '../sim/random.js'

const keysOf = (name) => keyPairFrom(createHash('sha256').update(name).digest())

/** A device that `issuer` linked, or the first device of a new user. */
function device(name, issuer) {
  const keys = keysOf(name)
  const userKeys = keysOf(`user ${name}`)
  const user = issuer?.user ?? { id: userKeys.publicKey, name }
  const chain = [
    ...(issuer?.certificate.chain ?? []),
    endorse(issuer?.keys ?? userKeys, user, keys.publicKey),
  ]
  const certificate = signCertificate(keys, { user, chain, name, revision: 0, dormant: name === 'key' })
  return { keys, user, certificate, id: keys.publicKey }
}

const [a, b, c, d, e] = [...'abcde'].map((name) => device(name))
const founding = { founder: a.user.id, nonce: '0'.repeat(32), folder: ROOT }
const STORE = storeIdOf(founding)
const WRITER = '1'.repeat(24)

function entry({ keys, certificate }, parents, change, fields) {
  const ids = [parents].flat().map(({ id }) => id)
  return signEntry(keys, {
    store: STORE,
    parents: ids,
    author: certificate,
    time: 0,
    change,
    cut: NO_CUT,
    introduces: [],
    ...fields,
  })
}

const listOf = (...rows) => ({
  ...NO_ACCESS,
  founding,
  members: rows.map(([{ user }, role, revision = 1]) => ({ ...user, role, revision })),
})
const open = (by, ...rows) => entry(by, [], { type: 'open', list: listOf(...rows) })
const upTo = (sequence) => ({ cut: { ...NO_CUT, commits: [{ writer: WRITER, sequence }] } })
const set = (by, parents, { user }, role, fields) =>
  entry(by, parents, { type: 'member', user: user.id, name: user.name, role }, fields)
const revoke = (by, parents, { id }, spared = [], fields = {}) =>
  entry(by, parents, { type: 'revoke', device: id, spared: spared.map((it) => it.id) }, fields)

function graphOf(entries, prior, store = STORE) {
  const graph = new MemberGraph(store, prior)
  for (const it of entries) graph.add(it)
  return graph
}

const roles = ({ access }) => Object.fromEntries(membersOf(access).map(({ name, role }) => [name, role]))

/** Every order in which the entries can arrive. */
function* orders(rest, done = []) {
  if (rest.length === 0) yield done
  for (const next of rest.filter(({ parents }) => !rest.some(({ id }) => parents.includes(id))))
    yield* orders(
      rest.filter((it) => it !== next),
      [...done, next],
    )
}

/** Asserts the roles that the entries give after `first`, in every order, and returns one of the graphs. */
function inAnyOrder(t, first, entries, expected, prior) {
  const graphs = [...orders(entries)].map((order) => graphOf([...first, ...order], prior))
  for (const graph of graphs) t.strictSame([roles(graph), graph.digest], [expected, graphs[0].digest])
  return graphs[0]
}

const start = open(a, [a, 'owner'], [b, 'owner'], [c, 'owner'], [d, 'editor'], [e, 'viewer'])
const ALL = { a: 'owner', b: 'owner', c: 'owner', d: 'editor', e: 'viewer' }
const without = (...names) =>
  Object.fromEntries(Object.entries(ALL).filter(([name]) => !names.includes(name)))

t.test('only an owner changes members, and anyone may leave', async (t) => {
  for (const by of [d, e, device('stranger')])
    for (const forged of [set(by, start, a, 'none'), set(by, start, by, 'owner'), open(by, [by, 'owner', 9])])
      t.strictSame(roles(graphOf([start, forged])), ALL)
  t.strictSame(roles(graphOf([start, set(e, start, e, 'none')])), without('e'))
})

t.test('a forged or misplaced entry does not verify', async (t) => {
  const honest = set(a, start, b, 'none')
  verifyEntry(honest, STORE)
  t.throws(() => verifyEntry(honest, rootStoreOf(a.user.id)), /another store/)
  t.throws(() => verifyEntry(set({ ...a, keys: e.keys }, start, b, 'none'), STORE), /signature/)
  t.throws(
    () =>
      verifyEntry(
        readEntry({ ...set(a, start, c, 'none').signed, signature: honest.signed.signature }),
        STORE,
      ),
    /signature/,
  )
})

t.test('of concurrent roles the lowest holds, until an entry has seen both', async (t) => {
  const both = [set(a, start, e, 'owner'), set(b, start, e, 'editor')]
  inAnyOrder(t, [start], both, { ...ALL, e: 'editor' })
  inAnyOrder(t, [start], [...both, set(c, both, e, 'owner')], { ...ALL, e: 'owner' })
})

t.test('a removal voids what it had not seen, and all that was built on that', async (t) => {
  const seen = set(b, start, d, 'viewer')
  const unseen = set(b, seen, e, 'owner')
  const entries = [
    seen,
    set(a, seen, b, 'none'),
    unseen,
    set(e, unseen, c, 'none'),
    set(c, unseen, d, 'editor'),
  ]
  inAnyOrder(t, [start], entries, without('b'))
})

t.test('a removes b while b removes c: c stays', async (t) => {
  const entries = [set(a, start, b, 'none'), set(b, start, c, 'none'), set(c, start, d, 'viewer')]
  t.strictSame(inAnyOrder(t, [start], entries, { ...without('b'), d: 'viewer' }).splits(), [])
})

t.test('a removed owner cannot come back by backdating, alone or through another', async (t) => {
  const promotion = set(a, start, e, 'owner')
  const removal = set(b, start, a, 'none')
  for (const attempt of [
    [set(a, start, b, 'none')],
    [set(a, removal, a, 'owner')],
    [promotion, set(e, promotion, b, 'none')],
    [open(a, [a, 'owner', 99], [b, 'none', 99])],
  ])
    t.strictSame(roles(graphOf([start, removal, ...attempt])), without('a'))
})

t.test('a second invitation does not revive what the removal voided', async (t) => {
  const removal = set(a, start, b, 'none')
  const again = set(a, removal, b, 'owner')
  const entries = [removal, again, set(b, start, c, 'none'), set(b, again, d, 'viewer')]
  inAnyOrder(t, [start], entries, { ...ALL, d: 'viewer' })
})

t.test('owners who remove each other split, and each device stays with what it heard first', async (t) => {
  const [ab, ba] = [set(a, start, b, 'none'), set(b, start, a, 'none')]
  const [one, other] = [graphOf([start, ab, ba]), graphOf([start, ba, ab])]
  t.strictSame([roles(one), roles(other)], [without('b'), without('a')])
  t.strictSame(one.heads, other.heads)
  t.not(one.digest, other.digest)
  t.match(one.splits(), [{ kept: { id: ab.id }, lost: { id: ba.id } }])
  const later = set(c, start, d, 'none')
  one.add(set(d, start, d, 'none'))
  one.add(later)
  t.strictSame(roles(one), without('b', 'd'), 'also when all is worked out anew')
  t.strictSame(roles(graphOf(other.between([]))), without('a'), 'and so does a newcomer')
})

t.test('in a ring of three removals, the first that was heard stands', async (t) => {
  const ring = [set(a, start, b, 'none'), set(b, start, c, 'none'), set(c, start, a, 'none')]
  t.strictSame(roles(graphOf([start, ...ring])), without('b'))
})

t.test('stepping down is final once an owner has confirmed it', async (t) => {
  const leaving = set(a, start, a, 'none', upTo(3))
  const graph = graphOf([start, leaving])
  t.match(graph.unconfirmed(), [{ id: leaving.id }])
  graph.add(entry(b, leaving, { type: 'confirm', user: a.user.id, entry: leaving.id }))
  graph.add(set(a, start, b, 'none'))
  graph.add(set(a, start, a, 'none', upTo(9)))
  t.strictSame(
    [roles(graph), graph.validUpTo(WRITER, a.certificate), graph.unconfirmed()],
    [without('a'), 3, []],
  )
})

t.test('if the last owners leave at once, a remaining member inherits, never a leaver', async (t) => {
  const leavings = [a, b, c].map((it) => set(it, start, it, 'none'))
  const graph = inAnyOrder(t, [start], leavings, { d: 'owner', e: 'viewer' })
  const claim = set(d, leavings, d, 'owner')
  for (const it of [claim, set(d, claim, e, 'editor')]) graph.add(it)
  t.strictSame(roles(graph), { d: 'owner', e: 'editor' })
})

t.test('commits are valid up to the widest cut that stands', async (t) => {
  const valid = (who, ...entries) => graphOf([start, ...entries]).validUpTo(WRITER, who.certificate)
  const demotion = set(a, start, d, 'viewer', upTo(3))
  t.equal(valid(d), Infinity)
  t.equal(valid(d, demotion), 3)
  t.equal(valid(d, demotion, set(b, start, d, 'none', upTo(5))), 5)
  t.equal(valid(d, demotion, set(a, demotion, d, 'editor')), Infinity)
  t.equal(valid(d, demotion, set(d, start, d, 'none', upTo(9))), 3, 'a backdated leaving widens nothing')
  t.equal(valid(e, set(e, start, e, 'none', upTo(9))), 0, "nor does a viewer's")
  t.equal(valid(e, set(d, start, d, 'none', upTo(9))), 0, "nor one that names another's writer")
})

t.test('nobody can prepare a cut for their own removal', async (t) => {
  const other = device('other', d)
  const snapshot = 'f'.repeat(64)
  const fields = { cut: { ...upTo(2 ** 40).cut, snapshots: [snapshot] } }
  const enroll = { type: 'enroll', server: e.user.id, active: false, revision: 1 }
  for (const [victim, prepared] of [
    [d, entry(d, start, enroll, fields)],
    [d, revoke(d, start, other, [], fields)],
    [other, revoke(d, start, other, [], fields)],
    [b, entry(b, start, enroll, fields)],
  ]) {
    const graph = graphOf([start, prepared, set(a, prepared, victim, 'viewer', upTo(3))])
    t.equal(graph.validUpTo(WRITER, victim.certificate), 3)
    t.notOk(graph.acceptsSnapshot(snapshot, victim.certificate))
  }
  const leaving = set(d, start, d, 'none', upTo(9))
  const graph = graphOf([start, leaving, set(a, leaving, d, 'viewer', upTo(3))])
  t.equal(graph.validUpTo(WRITER, d.certificate), 9, 'a new invitation takes nothing back')
})

t.test("a viewer's devices that remove each other do not split the folder", async (t) => {
  const [one, other] = [device('one', e), device('other', e)]
  inAnyOrder(t, [start], [revoke(one, start, other), revoke(other, start, one)], ALL)
})

t.test('a server reads while a member has it enrolled, by the latest revision', async (t) => {
  const server = device('server')
  const enroll = (by, active, revision) =>
    entry(by, start, { type: 'enroll', server: server.user.id, active, revision })
  const role = (...entries) => roleIn(graphOf([start, ...entries]).access, STORE, server.certificate)
  t.equal(role(enroll(e, true, 1)), 'viewer')
  t.equal(role(enroll(server, true, 1)), undefined)
  t.equal(role(enroll(e, false, 2), enroll(e, true, 1)), undefined)
  t.equal(role(enroll(e, true, 2), enroll(e, false, 2)), undefined)
  const seen = enroll(e, true, 1)
  t.equal(role(seen, set(a, seen, e, 'none')), undefined)
})

t.test("a user's devices follow the same rules, and the recovery key outranks them", async (t) => {
  const store = rootStoreOf(a.user.id)
  const [stolen, key] = [device('stolen', a), device('key', a)]
  const linkedByThief = device('linked by the thief', stolen)
  const present = (...entries) => {
    const { access } = graphOf(entries, undefined, store)
    return [a, stolen, linkedByThief].map(({ certificate }) => !!roleIn(access, store, certificate))
  }
  const [removal, theft] = [revoke(a, [], stolen), revoke(stolen, [], a, [stolen, key])]
  t.strictSame(present(removal, theft, revoke(linkedByThief, [], a)), [true, false, false])
  t.strictSame(present(theft, removal), [false, true, true])
  for (const order of orders([theft, removal, revoke(key, [], stolen)]))
    t.strictSame(present(...order), [true, false, false])
  t.strictSame(
    present(revoke(a, [], key), revoke(key, [], a, [stolen])),
    [true, true, true],
    'unless it was replaced',
  )
})

t.test('a proof holds what put someone out, and nothing later', async (t) => {
  const guest = device('guest')
  const [invitation, removal] = [set(b, start, guest, 'editor'), set(a, start, b, 'none')]
  const graph = graphOf([start, invitation, removal, set(a, [invitation, removal], d, 'viewer')])
  const proof = (who) => graph.between([], graph.proofFor(who.certificate)).map(({ id }) => id)
  t.strictSame(proof(b), [start.id, removal.id])
  t.strictSame(proof(guest), [start.id, invitation.id, removal.id])
  t.strictSame(proof(device('stranger')), [])
})

t.test('owners who open a log apart agree on the later of what each knew', async (t) => {
  const prior = listOf([a, 'owner'], [b, 'owner'], [c, 'owner'], [d, 'viewer'])
  const byA = open(a, [a, 'owner'], [b, 'owner'], [c, 'none', 2], [d, 'viewer'])
  const byB = open(b, [a, 'owner'], [b, 'owner'], [c, 'owner'], [d, 'owner', 2])
  const byRemoved = open(c, [a, 'owner'], [b, 'owner'], [c, 'owner'], [d, 'viewer'], [e, 'owner'])
  const byPromoted = open(d, [a, 'owner'], [b, 'owner'], [c, 'owner'], [d, 'owner', 2])
  inAnyOrder(t, [], [byA, byB, byRemoved, byPromoted], { a: 'owner', b: 'owner', d: 'owner' }, prior)
  t.strictSame(
    roles(graphOf([byB], byA.change.list)),
    { a: 'owner', b: 'owner', d: 'owner' },
    'nobody comes back',
  )
  t.equal(
    roles(graphOf([byA, set(a, byA, d, 'editor'), byB], prior)).d,
    'editor',
    'a late opening undoes nothing',
  )
})

t.test('a removal that a late opening tells of holds over a change that had not seen it', async (t) => {
  const byA = open(a, [a, 'owner'], [b, 'owner'], [d, 'editor'])
  const byB = open(b, [a, 'owner'], [b, 'owner'], [d, 'none', 2])
  const [demotion, owners] = [set(a, byA, d, 'viewer'), { a: 'owner', b: 'owner' }]
  inAnyOrder(t, [byA], [demotion, byB], owners)
  inAnyOrder(t, [byA], [demotion, byB, set(a, [demotion, byB], d, 'editor')], { ...owners, d: 'editor' })
})

t.test('someone whom only the prior list lets in stays until each owner has opened or is out', async (t) => {
  const byA = open(a, [a, 'owner'], [b, 'owner'])
  const rolesAfter = (...entries) => {
    const graph = new MemberGraph(STORE, listOf([a, 'owner'], [b, 'owner'], [d, 'editor']), NO_CUT)
    for (const it of [byA, ...entries]) graph.add(it)
    return roles(graph)
  }
  t.equal(rolesAfter().d, 'editor')
  t.equal(rolesAfter(open(b, [a, 'owner'], [b, 'owner'], [d, 'editor'])).d, 'editor')
  t.equal(rolesAfter(open(b, [a, 'owner'], [b, 'owner'], [d, 'none', 2])).d, undefined)
  t.strictSame(rolesAfter(set(a, byA, b, 'none')), { a: 'owner' })
})

/** Whether removals and demotions by owners form a ring, however far apart in time. */
function hasRing(entries) {
  const edges = entries.slice(1).map(({ author, change }) => [author.user.id, change.user, change.role])
  const reach = (user) => {
    const found = new Set([user])
    for (const it of found) for (const [from, to] of edges) if (from === it) found.add(to)
    return found
  }
  return edges.some(([from, to, role]) => role !== 'owner' && from !== to && reach(to).has(from))
}

t.test(
  'random logs: order matters only in a ring, and a removal is never undone by its target',
  async (t) => {
    const people = [a, b, c, d, e]
    let [compared, undone, differing] = [0, 0, 0]
    for (let seed = 1; seed <= 250; seed++) {
      const dice = new Random(seed)
      const entries = [start]
      while (entries.length < 7) {
        const parents = [...new Set([dice.pick(entries), dice.pick(entries)])]
        const role = dice.pick(['none', 'viewer', 'owner', 'owner'])
        const next = set(dice.pick(people), parents, dice.pick(people), role)
        if (!entries.some(({ id }) => id === next.id)) entries.push(next)
      }
      const results = new Set()
      for (let round = 0; round < 4; round++) {
        const graph = graphOf([start])
        while (graph.size < entries.length) {
          const next = dice.pick(
            entries.filter(({ id, parents }) => !graph.has(id) && parents.every((it) => graph.has(it))),
          )
          const isOusted = graph
            .standingEntries()
            .some(
              ({ id, author, change }) =>
                change.user === next.author.user.id &&
                change.role !== 'owner' &&
                author.user.id !== change.user &&
                !next.parents.some((parent) => parent === id || graph.follows(parent, id)),
            )
          const before = JSON.stringify(graph.access)
          graph.add(next)
          if (isOusted && JSON.stringify(graph.access) !== before) undone++
        }
        results.add(JSON.stringify([graph.access, graph.digest]))
      }
      if (hasRing(entries)) continue
      compared++
      if (results.size > 1) differing++
    }
    t.strictSame({ undone, differing }, { undone: 0, differing: 0 })
    t.ok(compared > 50, `${compared} logs had no ring`)
  },
)
