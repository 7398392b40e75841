import { count } from '../../../../base/count.js'
import type { Page, PageQuery } from '../../shared/protocol.js'
import { refresh } from './client.js'
import { h, valueOf, type Child, type Markup } from './dom.js'
import { actionBar } from './parts.js'

/** The filter and the page of one long list. */
export class Pager {
  query: PageQuery = {}

  filterBox(label: string): Markup {
    const oninput = (event: Event): void => this.show({ filter: valueOf(event) })
    return h('input.filter', {
      type: 'search',
      placeholder: label,
      'aria-label': label,
      'aria-keyshortcuts': '/',
      oninput,
    })
  }

  footer({ offset, pageSize, total }: Page<unknown>): Child {
    if (total === 0) return null
    const [first, last] = [offset + 1, Math.min(total, offset + pageSize)].map((it) =>
      it.toLocaleString('en'),
    )
    const step = (label: string, to: number, disabled: boolean): Markup =>
      h('button.button', { type: 'button', disabled, onclick: () => this.turnTo(to) }, label)
    const [atStart, atEnd] = [offset === 0, offset + pageSize >= total]
    const paged = total > pageSize
    const steps = [
      step('First', 0, atStart),
      step('Previous', offset - pageSize, atStart),
      step('Next', offset + pageSize, atEnd),
      step('Last', total, atEnd),
    ]
    const range = h('span.grow.muted', {}, paged && `${first}–${last} of `, count(total, 'item'))
    return h('footer.pager', {}, range, paged && actionBar(steps))
  }

  private turnTo(offset: number): void {
    this.show({ ...this.query, offset })
    scrollTo(0, 0)
  }

  private show(query: PageQuery): void {
    this.query = query
    refresh()
  }
}
