import { once } from 'node:events'
import { mkdirSync, readFileSync, writeFileSync } from 'node:fs'
import { createServer } from 'node:net'
import { join } from 'node:path'
import { until } from './measure.js'
import { execute, serve } from './processes.js'

/** Everything that would reach beyond loopback is off. So is lowering its own priority, which bbfs does not do. */
const OPTIONS = {
  globalAnnounceEnabled: false,
  localAnnounceEnabled: false,
  relaysEnabled: false,
  natEnabled: false,
  stunKeepaliveStartS: 0,
  urAccepted: -1,
  crashReportingEnabled: false,
  autoUpgradeIntervalH: 0,
  startBrowser: false,
  setLowPriority: false,
  reconnectionIntervalS: 5,
}

function configuration(self, devices, compression) {
  const options = Object.entries({ ...OPTIONS, listenAddress: self.address })
  const describe = ({ id, address }) =>
    `<device id="${id}" compression="${compression}"><address>${address}</address></device>`
  return `<configuration version="${self.version}">
    <folder id="bench" path="${self.folder}" type="sendreceive" rescanIntervalS="3600"
        fsWatcherEnabled="true" fsWatcherDelayS="1">
      ${devices.map(({ id }) => `<device id="${id}"/>`).join('')}
    </folder>
    ${devices.map(describe).join('')}
    <gui enabled="false"/>
    <options>${options.map(([name, value]) => `<${name}>${value}</${name}>`).join('')}</options>
  </configuration>`
}

async function freePort() {
  const server = createServer().listen(0, '127.0.0.1')
  await once(server, 'listening')
  const { port } = server.address()
  await once(server.close(), 'close')
  return port
}

/** `generate` makes keys and starts nothing. The configuration that it writes is replaced before the first start. */
async function prepare(sandbox, name) {
  const [home, folder, log] = [`${name}-home`, name, `${name}.log`].map((it) => sandbox.path(it))
  mkdirSync(join(folder, '.stfolder'), { recursive: true })
  await execute(sandbox, 'syncthing', 'generate', `--home=${home}`)
  const generated = readFileSync(join(home, 'config.xml'), 'utf8')
  const [, id] = generated.match(/<device id="([A-Z0-9-]+)"/)
  const [, version] = generated.match(/<configuration version="(\d+)"/)
  return { home, folder, log, id, version, address: `tcp://127.0.0.1:${await freePort()}` }
}

export async function startPair(sandbox, compression) {
  const devices = [await prepare(sandbox, 'writer'), await prepare(sandbox, 'reader')]
  const pids = []
  for (const device of devices) {
    writeFileSync(join(device.home, 'config.xml'), configuration(device, devices, compression))
    const command = ['syncthing', 'serve', `--home=${device.home}`, '--no-browser', '--no-restart']
    // STMONITORED leaves out the supervising process, so that this one is the daemon.
    const server = serve(sandbox, device.log, command, { STMONITORED: 'yes', STNOUPGRADE: '1' })
    const log = () => readFileSync(device.log, 'utf8')
    await until('Syncthing to start', () => !server.running || /Completed initial scan/.test(log()), 20)
    if (!server.running) throw new Error(log())
    pids.push(server.pid)
  }
  return {
    pids,
    from: (file) => join(devices[0].folder, file),
    to: (file) => join(devices[1].folder, file),
    stop() {},
  }
}
