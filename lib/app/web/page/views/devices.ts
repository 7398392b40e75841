import { count } from '../../../../base/count.js'
import type { Api } from '../../../../engine/api.js'
import { act } from '../common/actions.js'
import { call } from '../common/client.js'
import { ask, showCode, textField } from '../common/dialogs.js'
import { h, type Child } from '../common/dom.js'
import { icon } from '../common/icons.js'
import { badge, button, card, list, row } from '../common/parts.js'

const NAMED_FILES = 5

export function myDevices(devices: ReturnType<Api['devices']>): Child {
  const rows = devices.map(({ id, name, connected, self }) =>
    row(
      id,
      icon('device'),
      [
        name,
        self ? badge('This device', 'accent') : connected ? badge('Connected', 'good') : badge('Offline'),
      ],
      null,
      !self && button('Remove', () => remove(id, name), 'danger'),
    ),
  )
  return card(
    'My devices',
    [button('Enter a link code', enterCode), button('Link a device', linkAnother)],
    list(rows),
  )
}

export function linkAnother(): Promise<void> {
  const advice =
    'On your other device, choose “Enter a link code” under Sharing, or run `bbfs link CODE`. ' +
    'Whoever uses this code gets all your files.'
  return act('Making a code', async () => showCode('Link a device', advice, await call('createLinkCode', {})))
}

function enterCode(): void {
  ask({
    title: 'Link this device',
    body: [
      h('p', {}, 'Use a code from a device of your own only. All files here merge with the files there.'),
      textField('Link code', 'code', 'Paste the code'),
    ],
    action: 'Link',
    waiting: 'Looking for the other device…',
    submit: async (field, signal) =>
      `Linked to ${(await call('link', { code: field('code') }, signal)).device}.`,
  })
}

function remove(id: string, name: string): Promise<void> {
  return act(`Checking the files on ${name}`, async () => {
    const sole = await call('soleCopies', { device: id })
    const names = sole.slice(0, NAMED_FILES).join(', ') + (sole.length > NAMED_FILES ? ', …' : '')
    const warning =
      `${name} may have the only copy of ${count(sole.length, 'file')}: ${names}. ` +
      'If you still have the device, let it sync before you remove it.'
    ask({
      title: `Remove ${name}?`,
      body: [
        h(
          'p',
          {},
          'It stops syncing and cannot let itself back in. The files that it has already stay on it.',
        ),
        sole.length > 0 && h('p.failure', { role: 'alert' }, warning),
      ],
      action: 'Remove',
      destructive: true,
      submit: () => call('removeDevice', { device: id }).then(() => `Removed ${name}.`),
    })
  })
}
