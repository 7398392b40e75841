import type { DaemonOptions } from '../../daemon/options.js'
import type { Context } from './context.js'

/** Calls `started` once the daemon answers. In the foreground it returns only when the daemon has ended. */
export async function startDaemon(
  context: Context,
  options: DaemonOptions,
  { foreground }: { foreground?: boolean },
  started: (pid: number) => void,
): Promise<void> {
  const home = context.home()
  home.checkFormat()
  home.create()
  if (foreground) {
    const { runDaemon } = await import('../../daemon/daemon.js')
    const { openLog } = await import('../../daemon/log-file.js')
    const log = openLog(home, (entry) => process.stderr.write(entry))
    await runDaemon(options, log, { progress() {}, started: () => started(process.pid) })
  } else {
    const { startInBackground } = await import('../../daemon/background.js')
    started(await startInBackground(options, context.output.progress))
  }
}
