import type { Trashed } from '../../shared/protocol.js'
import { fragment } from '../../shared/route.js'
import { call, type Draw } from '../common/client.js'
import { act } from '../common/dialogs.js'
import { h, type Child } from '../common/dom.js'
import { bytes, lastName, pathText } from '../common/format.js'
import { icon } from '../common/icons.js'
import { Pager } from '../common/pager.js'
import { badge, button, empty, heading, linkButton, list, row, time } from '../common/parts.js'
import { restoredNews } from './history.js'

export function trashView(): Draw {
  const pager = new Pager()
  return async () => {
    const page = await call('listTrash', pager.query)
    const hint = 'What is deleted on any device waits here until its history expires.'
    const nothing = pager.query.filter
      ? empty('trash', 'Nothing matches', 'The search covers whole paths, inside deleted folders too.')
      : empty('trash', 'The trash is empty', hint)
    const search = pager.filterBox('Search the trash')
    return [
      heading('Trash', 'Deleted on any device, and still there to restore.', search),
      h('section.card', {}, page.total === 0 ? nothing : list(page.items.map(trashRow)), pager.footer(page)),
    ]
  }
}

function trashRow({ path, folder, size, device, time: when, replaced }: Trashed): Child {
  const name = lastName(path)
  const restore = (): Promise<void> =>
    act(`Restoring ${name}`, async () => restoredNews(name, await call('restore', { path })))
  return row(
    path.join('/'),
    icon(folder ? 'folder' : 'file'),
    [pathText(path), replaced && badge('Name in use again')],
    [`Deleted on ${device} · `, time(when), !folder && ` · ${bytes(size)}`],
    !folder && linkButton('History', fragment('history', path)),
    // If another file has taken this one's name, there is no Restore: the user chooses between them in History.
    (folder || !replaced) && button('Restore', restore),
  )
}
