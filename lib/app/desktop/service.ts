import { existsSync, mkdirSync, rmSync, symlinkSync, writeFileSync } from 'node:fs'
import { dirname, join } from 'node:path'
import { messageOf, UserError } from '../../base/errors.js'
import { runProgram, type Outcome } from '../../frontends/fuse/host/programs.js'
import { sha256 } from '../../model/ids.js'
import { BBFS_COMMAND, configFolder } from './places.js'

const SYSTEMCTL_LIMIT_MS = 20_000

/** The systemd user unit of one home. Installing needs no running systemd. */
export class Service {
  readonly name: string
  readonly file: string
  private readonly link: string

  constructor(home: string, isDefaultHome: boolean) {
    const folder = join(configFolder(), 'systemd/user')
    this.name = isDefaultHome ? 'bbfs.service' : `bbfs-${sha256(Buffer.from(home)).slice(0, 8)}.service`
    this.file = join(folder, this.name)
    this.link = join(folder, 'default.target.wants', this.name)
  }

  /** Writes and enables a unit that runs bbfs with `args`. The outcome is that of telling systemd. */
  install(args: readonly string[]): Promise<Outcome> {
    try {
      mkdirSync(dirname(this.link), { recursive: true })
      writeFileSync(this.file, unitText([...BBFS_COMMAND, ...args]))
      rmSync(this.link, { force: true })
      symlinkSync(this.file, this.link)
    } catch (error) {
      throw new UserError(`Cannot write ${this.file} (${messageOf(error)}). Check who owns its folder.`)
    }
    return systemctl('daemon-reload')
  }

  start(): Promise<Outcome> {
    return systemctl('start', this.name)
  }

  /** Returns whether it was installed. A daemon that it started keeps running. */
  async uninstall(): Promise<boolean> {
    const installed = existsSync(this.file)
    for (const path of [this.link, this.file]) rmSync(path, { force: true })
    if (installed) await systemctl('daemon-reload')
    return installed
  }
}

function systemctl(...args: string[]): Promise<Outcome> {
  return runProgram('systemctl', ['--user', ...args], SYSTEMCTL_LIMIT_MS)
}

/** The text of a systemd unit that runs `command`, which mounts in the foreground. */
export function unitText(command: readonly string[]): string {
  return `# Written by \`bbfs service install\`, which overwrites it.
[Unit]
Description=bbfs shared folder
StartLimitIntervalSec=120
StartLimitBurst=5

[Service]
Type=exec
# The colon turns off the expansion of variables.
ExecStart=:${command.map(quote).join(' ')}
# On SIGTERM the daemon saves and unmounts, for which it needs its child processes.
KillMode=mixed
TimeoutStopSec=90
Restart=on-failure
RestartSec=2

[Install]
WantedBy=default.target
`
}

/** Quotes a word as systemd.syntax(7) describes. systemd expands `%` even inside quotes, so that is doubled. */
function quote(word: string): string {
  if (/^[\w/.,:=-]+$/.test(word)) return word
  const escaped = word
    .replace(/["\\]/g, '\\$&')
    .replaceAll('%', '%%')
    .replace(/\p{Cc}/gu, (control) => Buffer.from(control).toString('hex').replace(/../g, '\\x$&'))
  return `"${escaped}"`
}
