import { must } from '../../../base/assert.js'
import type { Context } from '../common/context.js'
import { formatBytes, table } from '../common/output.js'

const HELP = `
    history-days     how long replaced versions and deleted files are kept (30)
    cache-size       the most that on-demand files take on this device (10GB)
    upload-limit     bytes of content a second, such as 2MB, or off
    download-limit   the same, inwards
    replicas         on a Team Server: how many servers of the farm keep each file, or all

    A change applies at once. The value "default" resets a setting.

    Examples:
      bbfs config
      bbfs config upload-limit 2MB`

function show(key: string, value: number): string {
  if (key.endsWith('-limit')) return value === 0 ? 'off' : `${formatBytes(value)}/s`
  if (key === 'replicas' && value === 0) return 'all'
  return key.endsWith('-size') ? formatBytes(value) : String(value)
}

export function addConfig(context: Context): void {
  context
    .command('config [KEY] [VALUE]', 'show or change settings', HELP)
    .action(async (key?: string, value?: string) => {
      const settings = await context.call('config', { key, value })
      const rows = Object.entries(settings).map(([name, it]) => [name, show(name, it)])
      if (key === undefined) return context.output.result(settings, table(rows))
      const one = must(settings[key], 'the daemon has refused an unknown setting')
      context.output.result(one, [show(key, one)])
    })
}
