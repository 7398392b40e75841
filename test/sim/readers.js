/**
 * Who may read each version: its writer, and whoever was invited to a store while, or before, or after the version
 * was a file's content there. A version that was replaced before its file entered a store is not for that store.
 */
import assert from 'node:assert/strict'
import { sha256 } from '../../dist/model/ids.js'
import { PeerUnavailable } from '../../dist/sync/peer.js'
import { branchesIn, desktops, historyOn, rowsOn, storeAt, storesOn, userOf } from './inspect.js'
import { isFolder } from './kernel.js'
import { isLarge } from './ledger.js'

export class Readers {
  /** By user: the ids of the stores that they have ever been let into. */
  #stores = new Map()
  /** By the user of a Team Server: the users who have ever enrolled it. */
  #tenants = new Map()
  /** By version: the hash that a peer would ask for first. */
  #hashes = new Map()

  constructor(world, ledger) {
    Object.assign(this, { world, ledger })
    for (const machine of world.machines) {
      for (const { id } of machine.replica.stores.all()) this.admit(machine, id)
      this.#watch(machine)
    }
    world.onStart = (machine) => this.#watch(machine)
  }

  admit(machine, storeId) {
    const user = userOf(machine)
    this.#stores.set(user, [...(this.#stores.get(user) ?? []), storeId])
  }

  enroll(server, machine) {
    const user = userOf(server)
    this.#tenants.set(user, [...(this.#tenants.get(user) ?? []), userOf(machine)])
  }

  mayRead(machine, version) {
    const users = [userOf(machine), ...(this.#tenants.get(userOf(machine)) ?? [])]
    const isMember = (user) => this.#stores.get(user)?.some((id) => version.stores.has(id))
    return version.isCommon || users.includes(userOf(version.writer)) || users.some(isMember)
  }

  /** Takes note of what the mount shows, which includes drafts. */
  noteShown(machine) {
    const stores = storesOn(machine)
    for (const file of machine.kernel.walk().filter((entry) => !isFolder(entry)))
      for (const version of this.ledger.candidates(file)) version.stores.add(storeAt(stores, file.path).id)
  }

  /** The device lists no version that its user may not read, and has no bytes of one. */
  checkDevice(machine) {
    for (const listed of historyOn(machine)) this.#checkListed(machine, listed)
    for (const [version, hash] of this.#secretsFrom(machine)) {
      const held = machine.replica.contents.chunks.sizeOf(hash) !== undefined
      assert.ok(!held, `a leak: ${machine.name} holds ${version}`)
    }
  }

  /** The same of what peers tell it, when it asks for each file's history and for each secret by its hash. */
  async checkPeers(machine) {
    const secrets = this.#secretsFrom(machine)
    if (secrets.length === 0) return
    const files = desktops(this.world).includes(machine) ? machine.kernel.walk() : []
    for (const { path } of files.filter((entry) => !isFolder(entry)))
      for (const { size } of await machine.call('history', { path })) this.#checkListed(machine, { size })
    const hashes = secrets.map(([, hash]) => hash)
    for (const store of machine.replica.stores.all()) {
      for (const peer of machine.device.sync.peers.in(store)) {
        const { answers } = await this.world.time
          .finish(peer.request('has', { store: store.id, hashes }))
          .catch((error) => (error instanceof PeerUnavailable ? { answers: [] } : Promise.reject(error)))
        const [version] = secrets[answers.indexOf(true)] ?? []
        assert.ok(!version, `a leak: ${peer.certificate.name} serves ${version} to ${machine.name}`)
      }
    }
  }

  #checkListed(machine, listed) {
    const versions = this.ledger.candidates(listed)
    const allowed = versions.some((version) => this.mayRead(machine, version))
    assert.ok(allowed, `a leak: ${machine.name} lists ${versions[0] ?? listed.size}`)
  }

  #secretsFrom(machine) {
    return this.ledger.versions
      .filter((version) => !this.mayRead(machine, version))
      .map((version) => [version, isLarge(version.size) ? this.#hashes.get(version) : sha256(version.bytes)])
      .filter(([, hash]) => hash)
  }

  /** Devices carry concurrent edits from store to store by themselves, so no action could record where they went. */
  #watch(machine) {
    const { objects, stores, feed } = machine.replica
    const note = (row) => {
      if (!row?.slot) return
      for (const branch of branchesIn(row)) {
        const versions = this.ledger.candidates(branch)
        for (const version of versions) version.stores.add(stores.get(row.store).id)
        if (versions.length === 1) this.#hashes.set(versions[0], branch.content.hash)
      }
    }
    rowsOn(machine).forEach(note)
    feed.on((_, row) => row?.state.body && note(objects.get(row)))
  }
}
