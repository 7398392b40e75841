import { count } from '../../../../base/count.js'
import type { Api } from '../../../../engine/api.js'
import type { MemberInfo } from '../../../../features/sharing/members.js'
import type { Role } from '../../../../members/access.js'
import type { Name, Path } from '../../../../model/ids.js'
import type { Share } from '../../shared/protocol.js'
import { fragment } from '../../shared/route.js'
import { call, type Draw } from '../common/client.js'
import { act, ask, showCode, textField } from '../common/dialogs.js'
import { h, type Child } from '../common/dom.js'
import { capitalised, lastName, pathText, someNames } from '../common/format.js'
import { icon } from '../common/icons.js'
import { badge, button, card, empty, heading, linkButton, list, note, row, select } from '../common/parts.js'

/** With a path, shows the shared folder that it lies in, or offers to share it. */
export function sharingView(path: Path): Draw {
  return async () => {
    const [shares, devices] = await Promise.all([call('listShares'), call('devices')])
    if (path.length > 0) {
      const share = shares.find((it) => it.path.every((name, depth) => path[depth] === name))
      const start = button('Invite someone', () => invite(path), 'primary')
      const offer = 'Those you invite get this folder and nothing else of yours.'
      return [
        heading(`Share ${lastName(share?.path ?? path)}`, null, linkButton('All sharing', fragment('share'))),
        share ? shareCard(share) : h('section.card', {}, empty('share', 'Only you have this', offer, start)),
      ]
    }
    const none = empty(
      'share',
      'No shared folders',
      'Share one of yours, or join one with an invitation code.',
    )
    return [
      heading(
        'Sharing',
        'Your own devices get everything. Other people get the folders you invite them to.',
        button('Join a folder', join),
        button('Share a folder', () => invite(), 'primary'),
      ),
      myDevices(devices),
      shares.length > 0 ? shares.map(shareCard) : h('section.card', {}, none),
    ]
  }
}

function shareCard(share: Share): Child {
  const { path, role, members } = share
  return card(
    pathText(path),
    [button('Leave', () => leave(share), 'danger'), role === 'owner' && button('Invite', () => invite(path))],
    role === 'none' &&
      note('You are no longer a member. The folder stays here, read-only, until you leave it.'),
    list(members.map((member) => memberRow(share, member))),
  )
}

function memberRow({ path, role: ownRole }: Share, member: MemberInfo): Child {
  const { id, name, role, self, devices } = member
  const roles = Object.keys(ROLES).map((it) => [it, capitalised(it)] as const)
  return row(
    id,
    h('span.avatar', { 'aria-hidden': 'true' }, [...name][0]?.toUpperCase()),
    [name, self && badge('You', 'accent')],
    devices.join(', '),
    ownRole === 'owner'
      ? [
          !self && button('Remove', () => removeMember(path, member), 'danger'),
          select(`Role of ${name}`, role, roles, (chosen) => changeRole(path, member, chosen as Role)),
        ]
      : badge(capitalised(role)),
  )
}

/** Names a member in a way that tells apart two people who have the same name. */
function called({ name, devices }: MemberInfo): string {
  return devices.length > 0 ? `${name} (${devices.join(', ')})` : name
}

function changeRole(path: Path, member: MemberInfo, role: Role): void {
  const { self } = member
  ask({
    title: `Make ${self ? 'yourself' : called(member)} ${role === 'viewer' ? 'a' : 'an'} ${role}?`,
    text: `${ROLES[role]} in ${lastName(path)}.${self ? ' Only another owner can undo this.' : ''}`,
    action: 'Change role',
    destructive: self,
    submit: () => call('setMember', { path, user: member.id, role }).then(() => 'The role is changed.'),
  })
}

function removeMember(path: Path, member: MemberInfo): void {
  const name = called(member)
  ask({
    title: `Remove ${name} from ${lastName(path)}?`,
    text: 'They get no more changes and can make none. The files that they have already stay with them.',
    action: 'Remove',
    destructive: true,
    submit: () => call('setMember', { path, user: member.id, role: 'none' }).then(() => `Removed ${name}.`),
  })
}

function leave({ path, members }: Share): void {
  const name = lastName(path)
  const effect = members.some(({ self }) => !self)
    ? 'The folder goes from all your devices, and the other members keep it. To return you need a new invitation.'
    : 'Nobody else is a member, so the files stay as an ordinary folder.'
  ask({
    title: `Leave ${name}?`,
    text: effect,
    action: 'Leave',
    destructive: true,
    submit: () => call('leave', { path, force: false }).then(() => `You have left ${name}.`),
  })
}

const ROLES: Record<Role, string> = {
  viewer: 'Can read the files',
  editor: 'Can read and change the files',
  owner: 'Can also invite and remove people',
}

/** Opens the dialog that invites someone. Without a path, it asks for the folder too. */
function invite(known?: Path): void {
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
    fields: [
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

function join(): void {
  ask({
    title: 'Join a folder',
    text: 'The folder will appear at the top of your files.',
    fields: textField('Invitation code', 'code', 'Paste the code'),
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

function myDevices(devices: ReturnType<Api['devices']>): Child {
  const rows = devices.map(({ id, name, connected, self }) => {
    const remove = !self && button('Remove', () => removeDevice(id, name), 'danger')
    return row(id, icon('device'), [name, deviceBadge(self, connected)], null, remove)
  })
  const actions = [button('Enter a link code', enterCode), button('Link a device', linkAnother)]
  return card('My devices', actions, list(rows))
}

export function deviceBadge(self: boolean, connected: boolean): Child {
  return self ? badge('This device', 'accent') : connected ? badge('Connected', 'good') : badge('Offline')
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
    text: 'Use a code from a device of your own only. All files here merge with the files there.',
    fields: textField('Link code', 'code', 'Paste the code'),
    action: 'Link',
    waiting: 'Looking for the other device…',
    submit: async (field, signal) =>
      `Linked to ${(await call('link', { code: field('code') }, signal)).device}.`,
  })
}

function removeDevice(id: string, name: string): Promise<void> {
  return act(`Checking the files on ${name}`, async () => {
    const sole = await call('soleCopies', { device: id })
    const warning =
      `${name} may have the only copy of ${count(sole.length, 'file')}: ${someNames(sole, 5)}. ` +
      'If you still have the device, let it sync before you remove it.'
    ask({
      title: `Remove ${name}?`,
      text: 'It stops syncing and cannot let itself back in. The files that it has already stay on it.',
      fields: sole.length > 0 && h('p.failure', { role: 'alert' }, warning),
      action: 'Remove',
      destructive: true,
      submit: () => call('removeDevice', { device: id }).then(() => `Removed ${name}.`),
    })
  })
}
