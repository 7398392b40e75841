// Several devices on one machine, in a temporary folder and on a loopback DHT. For the demo and the tests.
import { spawn, spawnSync } from 'node:child_process'
import { once } from 'node:events'
import { mkdtempSync, readFileSync, realpathSync } from 'node:fs'
import { constants, tmpdir } from 'node:os'
import { join } from 'node:path'
import { createInterface } from 'node:readline'
import { setTimeout as sleep } from 'node:timers/promises'
import { fileURLToPath } from 'node:url'

export const BBFS = fileURLToPath(new URL('../bin/bbfs.js', import.meta.url))
const COMMAND_LIMIT_MS = 240_000
// Conflicts that a trial makes must not be announced on the desktop of whoever runs it.
process.env.DBUS_SESSION_BUS_ADDRESS = 'disabled:'

/** tap puts its loader in NODE_OPTIONS of whatever is spawned, whichever `env` is passed. So `env` removes it. */
function start(command, options) {
  return spawn('env', ['-u', 'NODE_OPTIONS', ...command], { stdio: ['ignore', 'pipe', 'pipe'], ...options })
}

/** Resolves to `{code, stdout, stderr}`. */
export async function finish(child) {
  const timer = setTimeout(() => child.kill('SIGKILL'), COMMAND_LIMIT_MS).unref()
  const printed = { stdout: '', stderr: '' }
  for (const name of Object.keys(printed)) {
    child[name].setEncoding('utf8').on('data', (text) => (printed[name] += text))
  }
  const [code, signal] = await once(child, 'close')
  clearTimeout(timer)
  return { code: code ?? signal, ...printed }
}

function read(path) {
  try {
    return readFileSync(path, 'utf8')
  } catch {
    return ''
  }
}

function kill(pid) {
  try {
    process.kill(pid, 'SIGKILL')
  } catch (error) {
    if (error.code !== 'ESRCH') throw error
  }
}

export class Sandbox {
  root = realpathSync(mkdtempSync(join(tmpdir(), 'bbfs-')))
  bootstrap = 'none'
  #devices = []
  #children = new Set()
  #onExit = () => this.close()
  #onSignal = (signal) => process.exit(128 + constants.signals[signal])

  constructor() {
    process.on('exit', this.#onExit)
    for (const signal of ['SIGINT', 'SIGTERM', 'SIGHUP']) process.on(signal, this.#onSignal)
  }

  path(...names) {
    return join(this.root, ...names)
  }

  async startDht() {
    const child = this.spawn([process.execPath, BBFS, 'bootstrap', '--host', '127.0.0.1', '--port', '0'])
    child.stderr.pipe(process.stderr)
    for await (const line of createInterface({ input: child.stdout })) return (this.bootstrap = line)
    throw new Error('The DHT did not start')
  }

  device(name, { home = this.path(`${name}-home`), mountpoint = this.path(name) } = {}) {
    const device = new Device(this, name, home, mountpoint)
    this.#devices.push(device)
    return device
  }

  /** The process, and whatever it starts in its own group, ends with the sandbox. */
  spawn(command, env = {}) {
    const child = start(command, {
      cwd: this.root,
      detached: true,
      env: { ...process.env, BBFS_BOOTSTRAP: this.bootstrap, BBFS_LAN: 'off', ...env },
    })
    this.#children.add(child)
    return child.once('close', () => this.#children.delete(child))
  }

  /** Synchronous, so that it can run as the process exits. */
  close() {
    process.off('exit', this.#onExit)
    for (const signal of ['SIGINT', 'SIGTERM', 'SIGHUP']) process.off(signal, this.#onSignal)
    for (const child of this.#children) kill(-child.pid)
    for (const { pid } of this.#devices) if (pid) kill(pid)
    for (const mountpoint of this.mounts().reverse()) {
      if (spawnSync('umount', ['-lc', mountpoint]).status !== 0) spawnSync('fusermount', ['-uz', mountpoint])
    }
    spawnSync('rm', ['-rf', '--one-file-system', this.root])
  }

  /** What is mounted in the sandbox, dead or alive. */
  mounts() {
    return read('/proc/self/mounts')
      .split('\n')
      .map((line) => line.split(' ')[1] ?? '')
      .map((path) => path.replace(/\\([0-7]{3})/g, (_, octal) => String.fromCharCode(parseInt(octal, 8))))
      .filter((path) => path.startsWith(`${this.root}/`))
  }
}

class Device {
  #sandbox
  #control

  constructor(sandbox, name, home, mountpoint) {
    this.#sandbox = sandbox
    Object.assign(this, { name, home, mountpoint })
  }

  /** The daemon's process id, or null if none is running. */
  get pid() {
    const pid = Number(read(join(this.home, 'daemon.lock')))
    return pid && read(`/proc/${pid}/environ`).includes(`BBFS_HOME=${this.home}\0`) ? pid : null
  }

  get log() {
    return read(join(this.home, 'daemon.log'))
  }

  path(...names) {
    return join(this.mountpoint, ...names)
  }

  /** Starts a bbfs command and returns its process. */
  spawn(...args) {
    return this.#sandbox.spawn([process.execPath, BBFS, ...args], { BBFS_HOME: this.home })
  }

  /** Runs a bbfs command that may fail. Resolves to `{code, stdout, stderr}`. */
  attempt(...args) {
    return finish(this.spawn(...args))
  }

  /** Runs a bbfs command that must succeed, and resolves to its output. */
  async run(...args) {
    return this.#outputOf(`bbfs ${args.join(' ')}`, await this.attempt(...args))
  }

  /** Calls the daemon's control API directly, for when starting a command would take too long. */
  async call(method, args) {
    const [{ ControlClient }, { Home }] = await Promise.all(
      ['control', 'home'].map((name) => import(`../dist/app/daemon/${name}.js`)),
    )
    const client = await ControlClient.connect((this.#control ??= new Home(this.home)))
    if (!client) throw new Error(`${this.name} is not running`)
    return client.call(method, args).finally(() => client.close())
  }

  async json(...args) {
    return JSON.parse(await this.run(...args, '--json'))
  }

  /** Runs a bash script that must succeed, in the mount. In it, `bbfs` is this device's command. */
  async sh(script, ...args) {
    const prelude = 'set -euo pipefail; bbfs() { "$NODE" "$BBFS" "$@"; }; cd "$MOUNT"'
    const env = { NODE: process.execPath, BBFS, BBFS_HOME: this.home, MOUNT: this.mountpoint, LC_ALL: 'C' }
    const child = this.#sandbox.spawn(['bash', '-c', `${prelude}\n${script}`, 'sh', ...args], env)
    return this.#outputOf(script, await finish(child))
  }

  mount(...flags) {
    return this.run('mount', this.mountpoint, '--name', this.name, ...flags)
  }

  unmount(...flags) {
    return this.run('unmount', ...flags)
  }

  async linkTo(other) {
    await this.run('link', (await other.json('link')).code)
  }

  /** Resolves once the daemon has exited. By default it is given no chance to save or unmount. */
  async kill(signal = 'SIGKILL') {
    if (!this.pid) throw new Error(`${this.name} is not running`)
    process.kill(this.pid, signal)
    while (this.pid) await sleep(10)
  }

  #outputOf(command, { code, stdout, stderr }) {
    if (code === 0) return stdout
    throw new Error(
      `On ${this.name}, this ended with ${code}: ${command}\n${stderr}\n${this.log.slice(-2000)}`,
    )
  }
}
