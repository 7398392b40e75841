import { count } from '../../../../base/count.js'
import type { KeptPast } from '../../../../features/selective/expulsion.js'
import type { PathStatus } from '../../../../features/status/results.js'
import type { Path } from '../../../../model/ids.js'
import { act } from '../common/actions.js'
import { call } from '../common/client.js'
import { ask } from '../common/dialogs.js'
import { h, type Child } from '../common/dom.js'
import { lastName } from '../common/format.js'

/** The menu's ways to change what this device keeps of a file or folder. */
export function presenceChoices(path: Path, presence: PathStatus['presence']): Child[] {
  const name = lastName(path)
  const pin = (): Promise<void> =>
    act(`Fetching ${name}`, async () => {
      const { missingFiles } = await call('pin', { path })
      if (missingFiles === 0) return `${name} is kept on this device.`
      return `${name} is pinned. ${count(missingFiles, 'file')} will follow when another device connects.`
    })
  const evict = (): Promise<void> =>
    act(`Evicting ${name}`, () =>
      call('evict', { path, force: false }).then(({ kept }) => `${name} is now on demand.${keptNews(kept)}`),
    )
  const admit = (): Promise<void> =>
    act(`Admitting ${name}`, () => call('admit', { path }).then(() => `${name} is back on this device.`))
  const expel = (): void =>
    ask({
      title: `Expel ${name}?`,
      body: h(
        'p',
        {},
        'It leaves this device’s folder and disk. Your other devices keep it, and you can admit it again.',
      ),
      action: 'Expel',
      destructive: true,
      waiting: 'Checking that another device keeps a copy…',
      submit: () =>
        call('expel', { path, force: false }).then(({ kept }) => `${name} is expelled.${keptNews(kept)}`),
    })
  if (presence === 'expelled') return [choice('Admit', 'Bring it back to this device', admit)]
  return [
    presence === 'pinned'
      ? choice('Evict', 'Free the space; fetch when opened', evict)
      : choice('Pin', 'Keep it whole on this device', pin),
    choice('Expel', 'Take it off this device', expel),
  ]
}

function keptNews(kept: readonly KeptPast[]): string {
  if (kept.length === 0) return ''
  return ` Old or deleted versions of ${count(kept.length, 'file')} stay here, because no connected device has them.`
}

function choice(label: string, meaning: string, onclick: () => unknown): Child {
  return h('button.button', { key: label, type: 'button', onclick }, label, h('span.detail', {}, meaning))
}
