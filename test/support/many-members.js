import { createHmac } from 'node:crypto'
import { parseCode } from '../../dist/features/sharing/codes.js'
import { signSnapshot } from '../../dist/log/snapshot.js'
import { endorse, signCertificate } from '../../dist/members/certificates.js'
import { keyPairFrom } from '../../dist/model/signatures.js'
import { invite } from '../sim/sharing.js'
import { World } from '../sim/world.js'
import { SimulatedBadPeer } from './bad-peer.js'

const CODE_SECONDS = 60

/** A guest that redeems its code over the network as any other does, and fetches nothing. */
async function admitGuest(world, owner, name) {
  const [userKeys, keys] = [0, 1].map(() => keyPairFrom(world.random.bytes(32)))
  const user = { id: userKeys.publicKey, name }
  const chain = [endorse(userKeys, user, keys.publicKey)]
  const certificate = signCertificate(keys, { user, chain, name, revision: 0, dormant: false })
  const identity = { keys, certificate, device: keys.publicKey }
  const { code } = await owner.call('share', { path: 'S', lifetimeSeconds: CODE_SECONDS })
  const guest = await new SimulatedBadPeer({ world, name, replica: { identity }, clock: { kill() {} } }).dial(
    owner,
  )
  const hmac = createHmac('sha256', parseCode(code).secret).update('bbfs guest\0')
  const proof = hmac.update(guest.linkTo(owner).binding).digest('hex')
  const { verdict } = await guest.ask(owner, 'redeem', { proof, certificate })
  if (verdict !== 'open') throw new Error(`${name} was not let in: ${verdict}`)
  world.wires.detach(name)
}

/** Grows a shared folder to `count` members, one invitation and one edit at a time. The last is a whole device. */
export async function inviteMany(count) {
  // With this seed, a snapshot is due after a few edits.
  const world = new World(3)
  const owner = await world.add('owner')
  owner.kernel.mkdir('S')
  for (let index = 2; index < count; index++) {
    await admitGuest(world, owner, `guest ${index}`)
    owner.kernel.write('S/file', `${index}`)
  }
  for (const text of [...Array(20).keys(), 'last']) {
    owner.kernel.write('S/file', `${text}`)
    await world.time.run(6000)
  }
  const newcomer = await world.add('newcomer')
  await invite(world, owner, 'S', newcomer, 'viewer')
  await world.quiet()
  const { replica, device } = newcomer
  const [, store] = replica.stores.all()
  const [snapshot] = device.sync.exchange.snapshots.snapshotStore.of(store)
  return {
    members: newcomer.api.members({ path: ['S'] }).length,
    newcomerReads: await newcomer.read('S/file'),
    newcomerTookSnapshot: replica.log.floor(store).length > 0,
    // The trails grow with the commits, up to a limit, so they are left out.
    headerBytes:
      snapshot && signSnapshot(replica.identity.keys, { ...snapshot, trails: [] }).signed.header.length,
    receivedBytes: device.sync.peers.traffic.bytesReceived,
  }
}
