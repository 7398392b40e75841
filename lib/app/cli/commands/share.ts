import { Option, type Command } from 'commander'
import { parseCode } from '../../../features/sharing/codes.js'
import type { Role } from '../../../members/access.js'
import type { Context } from '../common/context.js'
import { formatTime, table } from '../common/output.js'
import { parseDuration, parseLifetime } from '../common/values.js'

const ROLES: readonly string[] = ['viewer', 'editor', 'owner']

const SHARE_HELP = `
    The folder stays where it is. Each invitation is for one person, works once, and needs this
    device to be online when it is used. A viewer reads, an editor also writes, and an owner
    also invites and removes people.

    Examples:
      bbfs share ~/Shared/Team
      bbfs share ~/Shared/Photos --role viewer --expires 2d`

const JOIN_HELP = `
    The folder appears on all your devices, and you may move or rename it as you like. Without
    DIR it goes to the top of the mount. On a Team Server, CODE comes from \`bbfs enroll\`.

    Example:
      bbfs join 2406P-JEJ01-... ~/Shared/Work/Team`

const MEMBERS_HELP = `
    USER is a member's name, id, or the name of one of their devices. Someone who is removed
    keeps the files that they have, and gets no more.

    Examples:
      bbfs members ~/Shared/Team
      bbfs members ~/Shared/Team set 3fa9c1 viewer
      bbfs members ~/Shared/Team remove 3fa9c1`

const LEAVE_HELP = `
    The folder goes from all your devices, and the other members keep everything. Files of yours
    that no other member is known to have are copied to "DIR (kept)". If you are the only
    member, DIR becomes an ordinary folder again.

    Example:
      bbfs leave ~/Shared/Team`

export function addShare(context: Context): void {
  const { output } = context
  context
    .command('share <DIR>', 'share a folder, and print an invitation', SHARE_HELP)
    .addOption(new Option('--role <ROLE>', 'what the invited person may do').choices(ROLES).default('editor'))
    .option('--expires <DURATION>', 'how long the invitation lasts (default: 7d)', parseLifetime)
    .action(async (folder: string, { role, expires }: { role: Role; expires?: number }) => {
      const path = await context.path(folder)
      const made = await context.call('share', { path, role, lifetimeSeconds: expires })
      output.code(
        made,
        `Send this to one person. With a folder mounted, they run:\n  bbfs join ${made.code}\n` +
          `It makes them ${role === 'viewer' ? 'a' : 'an'} ${role}, and works once, until ${formatTime(made.expires)}.`,
      )
    })

  context
    .command('join <CODE> [DIR...]', 'accept an invitation to a shared folder', JOIN_HELP)
    .usage('[options] <CODE> [DIR]')
    .option('--timeout <SECONDS>', 'how long to wait for the inviter (default: 1h)', parseDuration)
    .action(async (first: string, rest: string[], { timeout }: { timeout?: number }) => {
      const { code, folder } = splitCode([first, ...rest])
      const path = folder === undefined ? undefined : await context.path(folder)
      const daemon = await context.running()
      // The wait can last an hour, so its reason is a note: unlike progress, a note reaches a script's log.
      const joined = await daemon.call('join', { code, path, timeoutSeconds: timeout }, (text) =>
        output.note(text),
      )
      output.result(joined, [
        joined.role === 'server'
          ? `This server now backs up all of ${joined.path}'s files.`
          : joined.role === 'none'
            ? `Joined "${joined.path}". Its files come when another member is online.`
            : `Joined "${joined.path}" as ${joined.role}.`,
      ])
    })

  context
    .command('members <DIR> [ACTION...]', "list or change a shared folder's members", MEMBERS_HELP)
    .usage('[options] <DIR> [set USER ROLE | remove USER]')
    .action(async (folder: string, words: string[], _: unknown, command: Command) => {
      const [action, user = '', role = 'none'] = words
      const sets = action === 'set' && words.length === 3 && ROLES.includes(role)
      if (action !== undefined && !sets && !(action === 'remove' && words.length === 2)) {
        command.error(
          `error: after DIR, give "set USER ROLE" or "remove USER". ROLE is one of: ${ROLES.join(', ')}`,
        )
      }
      const path = await context.path(folder)
      if (action) await context.call('setMember', { path, user, role: role as Role | 'none' })
      const members = await context.call('members', { path })
      const rows = members.map((it) => [
        it.name + (it.self ? ' (you)' : ''),
        it.role,
        it.id.slice(0, 12),
        it.devices.join(', '),
      ])
      output.result(members, table(rows))
    })

  context
    .command('leave <DIR>', 'leave a shared folder', LEAVE_HELP)
    .option('--force', 'go ahead even if no other member has fetched what you wrote, or the folder has split')
    .action(async (folder: string, { force = false }: { force?: boolean }) => {
      const result = await context.call('leave', { path: await context.path(folder), force })
      output.result(result, [
        result.kept ? `${folder} is no longer shared. Its files stay.` : `Left ${folder}.`,
      ])
    })
}

/** A code pasted with spaces comes as several words, so the last word is DIR only if the code is whole without it. */
function splitCode(words: string[]): { code: string; folder?: string } {
  const [all, shorter] = [words.join(' '), words.slice(0, -1).join(' ')]
  try {
    parseCode(shorter)
    return { code: shorter, folder: words.at(-1) }
  } catch {
    parseCode(words.at(-1)?.includes('/') && words.length > 1 ? shorter : all)
    return { code: all }
  }
}
