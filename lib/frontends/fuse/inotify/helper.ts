import { fork, type ChildProcess } from 'node:child_process'
import { fileURLToPath } from 'node:url'
import type { Log } from '../../../base/environment.js'
import type { Batch, HelperOptions } from './events.js'

/** The daemon's side of one helper process. */
export class Helper {
  /** Undefined once the helper has exited, since another process may then be given its id. */
  pid: number | undefined
  private readonly child: ChildProcess
  private readonly exited: Promise<void>
  private onReplayed?: () => void

  /** Throws if no process can be started. */
  constructor(options: HelperOptions, log: Log) {
    this.child = fork(fileURLToPath(new URL('helper-main.js', import.meta.url)), [JSON.stringify(options)], {
      cwd: '/',
      // The helper leaves the daemon's process group, so that its watchdog outlives a signal to the group.
      detached: true,
      env: { PATH: process.env.PATH },
      execArgv: [],
      stdio: ['ignore', 'ignore', 'ignore', 'ipc'],
    })
    this.pid = this.child.pid
    this.child.on('message', () => this.onReplayed?.())
    this.exited = new Promise((resolve) => {
      const finish = (): void => {
        this.pid = undefined
        this.onReplayed?.()
        resolve()
      }
      this.child.on('exit', finish)
      this.child.on('error', (error) => {
        log.warn('Cannot raise inotify events', error)
        if (this.child.pid === undefined) finish()
      })
    })
  }

  /** Resolves when the batch has been replayed or the helper has exited. */
  async replay(batch: Batch): Promise<void> {
    if (this.pid === undefined) return
    await new Promise<void>((resolve) => {
      this.onReplayed = resolve
      this.child.send(batch, () => undefined)
    })
  }

  stop(): Promise<void> {
    if (this.pid !== undefined) this.child.kill('SIGKILL')
    return this.exited
  }
}
