import { spawn } from 'node:child_process'
import { once } from 'node:events'
import { setTimeout as sleep } from 'node:timers/promises'
import { Option } from 'commander'
import { fragment, VIEWS, type View } from '../../web/shared/route.js'
import type { Context } from '../common/context.js'

const HELP = `
    The address works on this machine only, until bbfs is unmounted. It holds a secret that
    gives full control of your files, so keep it to yourself. $BROWSER chooses the browser.

    Examples:
      bbfs ui
      bbfs ui notes.txt --view history
      bbfs ui Photos --view share`

/** A program such as xdg-open may run for as long as the browser does. If it has not failed by now, it has worked. */
const OPENER_MS = 1000

export function addUi(context: Context): void {
  context
    .command('ui [PATH]', 'open the web interface and print its address', HELP)
    .addOption(new Option('--view <VIEW>', 'the page to open (default: files, with a PATH)').choices(VIEWS))
    .option('--no-open', 'only print the address')
    .action(async (path: string | undefined, options: { view?: View; open: boolean }) => {
      const names = path === undefined ? undefined : await context.path(path)
      const view = options.view ?? (names && 'files')
      const address = async (once: boolean): Promise<string> =>
        (await context.call('ui', { once })).url + (view ? fragment(view, names) : '')
      const url = await address(false)
      context.output.result({ url }, [url])
      if (options.open && !(await openBrowser(await address(true)))) {
        context.output.note('Could not start a browser. Open the address above in one on this machine.')
      }
    })
}

async function openBrowser(url: string): Promise<boolean> {
  const opener = process.env.BROWSER?.split(':')[0] || 'xdg-open'
  // If the browser's working directory were in the mount, the folder could not be unmounted.
  const child = spawn(opener, [url], { cwd: '/', detached: true, stdio: 'ignore' })
  child.unref()
  const ended = once(child, 'exit').then(
    ([code]) => code === 0,
    () => false,
  )
  return Promise.race([ended, sleep(OPENER_MS, true)])
}
