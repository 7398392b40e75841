import type { Role } from '../../../../members/access.js'
import type { Name, Path } from '../../../../model/ids.js'
import { call } from '../common/client.js'
import { ask, showCode, textField } from '../common/dialogs.js'
import { h } from '../common/dom.js'
import { capitalised, lastName } from '../common/format.js'

export const ROLES: Record<Role, string> = {
  viewer: 'Can read the files',
  editor: 'Can read and change the files',
  owner: 'Can also invite and remove people',
}

/** Opens the dialog that invites someone. Without a path, it asks for the folder too. */
export function invite(known?: Path): void {
  const roles = Object.entries(ROLES).map(([role, meaning]) =>
    h(
      'label.option',
      {},
      h('input', { type: 'radio', name: 'role', value: role, checked: role === 'editor' }),
      capitalised(role),
      h('span.detail', {}, meaning),
    ),
  )
  ask({
    title: known ? `Invite someone to ${lastName(known)}` : 'Share a folder',
    body: [
      !known && textField('Folder', 'folder', 'Such as Photos/2026'),
      h('fieldset', {}, h('legend', {}, 'Their role'), roles),
    ],
    action: 'Create invitation',
    async submit(field) {
      const path = known ?? parsePath(field('folder'))
      const invitation = await call('share', { path, role: field('role') as Role })
      const advice =
        'Send this code privately. They choose “Join a folder” under Sharing, or run `bbfs join CODE`.'
      showCode(`Invitation to ${lastName(path)}`, advice, invitation)
    },
  })
}

export function join(): void {
  ask({
    title: 'Join a folder',
    body: [
      h('p', {}, 'The folder will appear at the top of your files.'),
      textField('Invitation code', 'code', 'Paste the code'),
    ],
    action: 'Join',
    waiting: 'Waiting for the device that made the invitation. It must be online…',
    async submit(field, signal) {
      const { path, role } = await call('join', { code: field('code') }, signal)
      return `Joined ${path} as ${role}.`
    },
  })
}

function parsePath(text: string): Path {
  const bytes = String.fromCharCode(...new TextEncoder().encode(text))
  return bytes.split('/').filter((name) => name !== '' && name !== '.') as Name[]
}
