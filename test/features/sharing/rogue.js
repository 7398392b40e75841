import { NOTHING } from '../../../dist/net/network.js'
import { RogueClient } from './rogue-client.js'

/** Takes a simulated machine's key and place on the network. */
export class Rogue extends RogueClient {
  constructor(machine) {
    const { world, replica, name } = machine
    machine.clock.kill()
    world.wires.detach(name)
    const network = world.wires.attach(name, replica.identity.device, world.time.clock(0))
    super(replica.identity, network, world.random.bytes)
    Object.assign(this, { world, replica })
  }

  async dial(...machines) {
    this.network.want({ ...NOTHING, peers: machines.map(this.idOf) })
    await this.world.time.run(1000)
    if (!machines.every((machine) => this.met.has(this.idOf(machine)))) throw new Error('no link came up')
    return this
  }

  /** By default it follows what the machine had when it was taken over. */
  commit(store, records, parents = this.replica.log.heads(this.replica.stores.byId(store))) {
    return super.commit(store, records, parents)
  }

  idOf(machine) {
    return machine.replica.identity.device
  }

  finish(promise) {
    return this.world.time.finish(promise)
  }

  digested() {
    return this.world.time.run(2000)
  }
}
