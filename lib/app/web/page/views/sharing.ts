import type { MemberInfo } from '../../../../features/sharing/members.js'
import type { Role } from '../../../../members/access.js'
import type { Path } from '../../../../model/ids.js'
import type { Share } from '../../shared/protocol.js'
import { fragment } from '../../shared/route.js'
import { call } from '../common/client.js'
import { ask } from '../common/dialogs.js'
import { h, type Child } from '../common/dom.js'
import { capitalised, lastName, pathText } from '../common/format.js'
import { badge, button, card, empty, heading, linkButton, list, note, row, select } from '../common/parts.js'
import { myDevices } from './devices.js'
import { invite, join, ROLES } from './invitations.js'
import type { Draw } from './view.js'

/** With a path, shows the shared folder that it lies in, or offers to share it. */
export function sharingView(path: Path): Draw {
  return async () => {
    const [shares, devices] = await Promise.all([call('listShares'), call('devices')])
    if (path.length > 0) {
      const share = shares.find((it) => it.path.every((name, depth) => path[depth] === name))
      const start = button('Invite someone', () => invite(path), 'primary')
      return [
        heading(`Share ${lastName(share?.path ?? path)}`, null, linkButton('All sharing', fragment('share'))),
        share
          ? shareCard(share)
          : h(
              'section.card',
              {},
              empty(
                'share',
                'Only you have this',
                'Those you invite get this folder and nothing else of yours.',
                start,
              ),
            ),
      ]
    }
    return [
      heading(
        'Sharing',
        'Your own devices get everything. Other people get the folders you invite them to.',
        button('Join a folder', join),
        button('Share a folder', () => invite(), 'primary'),
      ),
      myDevices(devices),
      shares.map(shareCard),
      shares.length === 0 &&
        h(
          'section.card',
          {},
          empty('share', 'No shared folders', 'Share one of yours, or join one with an invitation code.'),
        ),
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
          !self && button('Remove', () => remove(path, member), 'danger'),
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
  const { id, self } = member
  ask({
    title: `Make ${self ? 'yourself' : called(member)} ${role === 'viewer' ? 'a' : 'an'} ${role}?`,
    body: h('p', {}, `${ROLES[role]} in ${lastName(path)}.`, self && ' Only another owner can undo this.'),
    action: 'Change role',
    destructive: self,
    submit: () => call('setMember', { path, user: id, role }).then(() => 'The role is changed.'),
  })
}

function remove(path: Path, member: MemberInfo): void {
  const { id } = member
  const name = called(member)
  ask({
    title: `Remove ${name} from ${lastName(path)}?`,
    body: h(
      'p',
      {},
      'They get no more changes and can make none. The files that they have already stay with them.',
    ),
    action: 'Remove',
    destructive: true,
    submit: () => call('setMember', { path, user: id, role: 'none' }).then(() => `Removed ${name}.`),
  })
}

function leave({ path, members }: Share): void {
  const name = lastName(path)
  const effect = members.some(({ self }) => !self)
    ? 'The folder goes from all your devices, and the other members keep it. To return you need a new invitation.'
    : 'Nobody else is a member, so the files stay as an ordinary folder.'
  ask({
    title: `Leave ${name}?`,
    body: h('p', {}, effect),
    action: 'Leave',
    destructive: true,
    submit: () => call('leave', { path, force: false }).then(() => `You have left ${name}.`),
  })
}
