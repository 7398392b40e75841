import { count } from '../../../base/count.js'
import type { Context } from '../common/context.js'
import { parseDuration } from '../common/values.js'

const WAIT_HELP = `
    Publishes pending changes, and returns when this device and every connected one have
    all they want from each other. It first spends up to 5 seconds calling the others.
    Those that stay offline are named, and files that only they hold are counted; neither
    is a failure. A script can check "offline" and "missingFiles" with --json.

    Example:
      cp -r photos ~/Shared && bbfs wait --timeout 600`

const PAUSE_HELP = `
    The folder works as usual meanwhile. A pause lasts across restarts.

    Example:
      bbfs pause; make -C ~/Shared/project; bbfs resume`

export function addSync(context: Context): void {
  const { output } = context
  context
    .command('wait', 'wait until connected devices are in step with this one', WAIT_HELP)
    .option('--timeout <SECONDS>', 'fail if it takes longer', parseDuration)
    .action(async ({ timeout }: { timeout?: number }) => {
      const result = await context.call('wait', { timeoutSeconds: timeout })
      const { inStep, offline, missingFiles } = result
      output.result(result, [
        inStep.length > 0
          ? `In step with ${inStep.join(', ')}.`
          : 'Saved here. No other device is connected.',
        ...(offline.length > 0 ? [`Not connected: ${offline.join(', ')}.`] : []),
        ...(missingFiles > 0
          ? [`${count(missingFiles, 'file')} cannot be fetched from any connected device. See: bbfs status`]
          : []),
      ])
    })

  context.command('pause', 'drop and refuse all connections', PAUSE_HELP).action(async () => {
    await context.call('pause', undefined)
    output.result({ paused: true }, ['Paused. Run `bbfs resume` to sync again.'])
  })

  context.command('resume', 'connect again after a pause', PAUSE_HELP).action(async () => {
    await context.call('resume', undefined)
    output.result({ paused: false }, ['Resumed.'])
  })
}
