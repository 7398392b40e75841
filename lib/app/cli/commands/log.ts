import type { LogEntry } from '../../../features/history/commit-graph.js'
import type { Context } from '../common/context.js'
import { formatTime } from '../common/format.js'
import { drawGraph } from '../common/graph.js'
import { wholeNumber } from '../common/values.js'

const HELP = `
    Newest first. Lines side by side are changes that devices made without seeing each
    other's. PATH chooses the store; the default is your own.

    Example:
      bbfs log --limit 20`

export function addLog(context: Context): void {
  context
    .command('log [PATH]', "draw the graph of a store's commits", HELP)
    .option('-n, --limit <COUNT>', 'show only this many commits', wholeNumber(1, 1_000_000_000))
    .action(async (path: string | undefined, { limit }: { limit?: number }) => {
      const entries = await context.call('log', {
        path: path === undefined ? [] : await context.path(path),
        limit,
      })
      context.output.result(entries, context.output.json ? [] : drawGraph(entries, label))
    })
}

function label({ id, time, device, summary }: LogEntry): string {
  return `${id.slice(0, 8)}  ${formatTime(time)}  ${device}: ${summary}`
}
