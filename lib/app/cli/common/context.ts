import type { Command } from 'commander'
import { UserError } from '../../../base/errors.js'
import type { Path } from '../../../model/ids.js'
import { parseBootstrap, type Bootstrap } from '../../../net/settings.js'
import { ControlClient, type Args, type MethodName, type Result } from '../../daemon/control.js'
import { Home } from '../../daemon/home.js'
import { defaultHome } from '../../desktop/places.js'
import type { Output } from './output.js'
import { resolveFolder, resolveInMount } from './paths.js'

/** What every command has to hand: the global options, the output and the daemon. */
export class Context {
  private client: ControlClient | null = null

  constructor(
    private readonly program: Command,
    readonly output: Output,
  ) {}

  /** Adds a command. `help` is printed after its options, and gives details and examples. */
  command(signature: string, summary: string, help: string): Command {
    const text = help.replace(/^ {4}/gm, '').trimEnd()
    return this.program.command(signature).description(summary).addHelpText('after', text)
  }

  home(): Home {
    const { home } = this.program.opts<{ home?: string }>()
    return new Home(resolveFolder(home ?? (process.env.BBFS_HOME || defaultHome())))
  }

  bootstrap(): Bootstrap {
    return parseBootstrap(this.program.opts<{ bootstrap?: string }>().bootstrap ?? process.env.BBFS_BOOTSTRAP)
  }

  lan(): boolean {
    const setting = (process.env.BBFS_LAN || 'on').toLowerCase()
    if (['off', 'no', 'false', '0'].includes(setting)) return false
    if (['on', 'yes', 'true', '1'].includes(setting)) return this.program.opts<{ lan: boolean }>().lan
    throw new UserError(`BBFS_LAN is "${setting}". Set it to on or off.`)
  }

  async connect(): Promise<ControlClient | null> {
    return (this.client ??= await ControlClient.connect(this.home()))
  }

  notRunning(): UserError {
    const home = this.home()
    return new UserError(
      `bbfs is not running: there is no daemon on the home ${home.directory}. ` +
        `Start one with \`bbfs mount ${home.lastMountpoint() ?? 'DIR'}\`, or give another --home.`,
    )
  }

  async call<Method extends MethodName>(method: Method, args: Args<Method>): Promise<Result<Method>> {
    return (await this.running()).call(method, args, this.output.progress)
  }

  /** Turns an argument into a path in the mount. It reaches the daemon first, so a dead mount is never touched. */
  async path(argument: string): Promise<Path> {
    const { mountpoint } = (await this.running()).daemon
    if (mountpoint === null)
      throw new UserError("A Team Server has no folder to name a path in. Run this on a user's device.")
    return resolveInMount(argument, mountpoint)
  }

  close(): void {
    this.client?.close()
  }

  async running(): Promise<ControlClient> {
    const client = await this.connect()
    if (!client) throw this.notRunning()
    return client
  }
}
