import { fork, type ChildProcess } from 'node:child_process'
import { fileURLToPath } from 'node:url'
import type { Log } from '../../../base/environment.js'
import type { Script, Stage } from './script.js'

/** The daemon's side of one player process. */
export class Player {
  /** Its id until it is reaped. From then on another process may be given the same. */
  pid: number | undefined
  private readonly child: ChildProcess
  private readonly exited: Promise<void>
  private onPlayed?: () => void

  /** Throws if no process can be started. */
  constructor(stage: Stage, log: Log) {
    this.child = fork(fileURLToPath(new URL('player-main.js', import.meta.url)), [JSON.stringify(stage)], {
      cwd: '/',
      // Outside the daemon's process group, so that it outlives a signal to the group.
      detached: true,
      env: { PATH: process.env.PATH },
      execArgv: [],
      stdio: ['ignore', 'ignore', 'ignore', 'ipc'],
    })
    this.pid = this.child.pid
    this.child.on('message', () => this.onPlayed?.())
    this.exited = new Promise((resolve) => {
      const finish = (): void => {
        this.pid = undefined
        this.onPlayed?.()
        resolve()
      }
      this.child.on('exit', finish)
      this.child.on('error', (error) => {
        log.warn('Cannot raise inotify events', error)
        if (this.child.pid === undefined) finish()
      })
    })
  }

  /** Resolves when the script has been played or the player has gone. */
  async play(script: Script): Promise<void> {
    if (this.pid === undefined) return
    await new Promise<void>((resolve) => {
      this.onPlayed = resolve
      this.child.send(script, () => undefined)
    })
  }

  stop(): Promise<void> {
    if (this.pid !== undefined) this.child.kill('SIGKILL')
    return this.exited
  }
}
