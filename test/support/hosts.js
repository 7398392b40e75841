/** A LAN with no way out: hosts in network namespaces of their own, on a bridge in one more. */
import { once } from 'node:events'
import { createInterface } from 'node:readline'
import { BBFS, finish, Sandbox } from '../../scripts/sandbox.js'

const PATH = `${process.env.PATH}:/usr/sbin:/sbin`

class Host {
  constructor(sandbox, pid) {
    Object.assign(this, { sandbox, pid })
  }

  /** The namespace lasts as long as the process that holds it, which ends with the sandbox. */
  static async create(sandbox) {
    const script = 'ip link set lo up && echo ready && exec sleep 600'
    const holder = sandbox.spawn(['unshare', '--net', 'sh', '-c', script], { PATH })
    const [outcome] = await Promise.race([once(holder.stdout, 'data'), once(holder, 'close')])
    if (!Buffer.isBuffer(outcome)) throw new Error('No network namespace can be made here')
    return new Host(sandbox, holder.pid)
  }

  spawn(command, env = {}) {
    return this.sandbox.spawn(['nsenter', `--net=/proc/${this.pid}/ns/net`, ...command], { PATH, ...env })
  }

  async run(command, env) {
    const { code, stdout, stderr } = await finish(this.spawn(command, env))
    if (code !== 0) throw new Error(`${command.join(' ')} ended with ${code}: ${stderr}`)
    return stdout
  }

  sh(script) {
    return this.run(['sh', '-ec', script])
  }

  /** Starts the device's daemon on this host: with mDNS and no DHT, unless the flags say otherwise. */
  mount(device, ...flags) {
    const command = [process.execPath, BBFS, 'mount', device.mountpoint, '--name', device.name, ...flags]
    return this.run(command, { BBFS_HOME: device.home, BBFS_BOOTSTRAP: 'none', BBFS_LAN: 'on' })
  }

  async startDht() {
    const child = this.spawn([process.execPath, BBFS, 'bootstrap', '--host', this.address])
    for await (const line of createInterface({ input: child.stdout })) return line
    throw new Error('The DHT did not start')
  }

  /** Replaces the nftables rules for packets that arrive. */
  filter(...rules) {
    const chain = ['type filter hook input priority 0', ...rules].map((rule) => `${rule};`).join(' ')
    return this.run(['nft', `flush ruleset; table ip test { chain input { ${chain} }; }`])
  }

  /** With null, the host is left with no address. */
  async setAddress(address) {
    this.address = address
    await this.sh(`ip addr flush dev eth0; ${address ? `ip addr add ${address}/24 dev eth0` : ''}`)
  }
}

/** Resolves to `count` hosts, at 192.0.2.1 and onward, and the sandbox that they and their devices live in. */
export async function lan(t, count) {
  const sandbox = new Sandbox()
  t.teardown(() => sandbox.close())
  const hub = await Host.create(sandbox)
  await hub.sh('ip link add bridge0 up type bridge mcast_snooping 0')
  const hosts = []
  for (let number = 1; number <= count; number++) {
    const host = await Host.create(sandbox)
    await hub.sh(`ip link add port${number} type veth peer name eth0 netns ${host.pid}
      ip link set port${number} master bridge0 up`)
    await host.sh('ip link set eth0 up')
    await host.setAddress(`192.0.2.${number}`)
    hosts.push(host)
  }
  return { sandbox, hosts }
}
