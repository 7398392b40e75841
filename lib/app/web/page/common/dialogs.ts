import { announce } from './actions.js'
import { messageOf } from './client.js'
import { h, render, type Child } from './dom.js'
import { exactTime } from './format.js'
import { refresh } from './live.js'
import { button, sentence } from './parts.js'

interface Question {
  readonly title: string
  readonly body: Child
  /** The label of the button that goes ahead. */
  readonly action: string
  /** Whether it takes something away. The keyboard then starts on Cancel. */
  readonly destructive?: boolean
  /** Shown while `submit` runs. */
  readonly waiting?: string
  /** Resolves to a message to announce. If it fails, the dialog stays and shows why. Cancelling aborts the signal. */
  submit(field: (name: string) => string, signal: AbortSignal): Promise<string | void>
}

function openDialog(title: string, content: (dialog: HTMLDialogElement) => Child): HTMLDialogElement {
  const dialog = document.body.appendChild(document.createElement('dialog'))
  dialog.ariaLabel = title
  dialog.addEventListener('close', () => {
    dialog.remove()
    refresh()
  })
  render(dialog, content(dialog))
  dialog.showModal()
  return dialog
}

export function ask(question: Question): void {
  const { title, body, action, destructive = false, waiting = 'Working…' } = question
  const cancelled = new AbortController()

  const submit = async (dialog: HTMLDialogElement, event: Event): Promise<void> => {
    event.preventDefault()
    const fields = new FormData(event.target as HTMLFormElement)
    render(dialog, form(dialog, true))
    try {
      const news = await question.submit((name) => (fields.get(name) as string).trim(), cancelled.signal)
      if (news) announce(news)
      dialog.close()
    } catch (error) {
      render(dialog, form(dialog, false, messageOf(error)))
    }
  }
  const form = (dialog: HTMLDialogElement, busy = false, failure?: string): Child =>
    h(
      'form',
      { onsubmit: (event) => submit(dialog, event) },
      h('h2', {}, title),
      h('div.fields', {}, body),
      busy && h('p.muted', { role: 'status' }, waiting),
      failure && h('p.failure', { role: 'alert' }, sentence(failure)),
      h(
        'footer.actions',
        {},
        button('Cancel', () => dialog.close()),
        h('button.button.primary', { class: destructive && 'danger', disabled: busy }, action),
      ),
    )
  openDialog(title, form).addEventListener('close', () => cancelled.abort())
}

export function showCode(
  title: string,
  advice: string,
  { code, expires }: { code: string; expires: string },
): void {
  const copy = async (event: Event): Promise<void> => {
    await navigator.clipboard.writeText(code)
    render(event.target as Element, 'Copied')
  }
  openDialog(title, (dialog) =>
    h(
      'form',
      {},
      h('h2', {}, title),
      h('p', {}, sentence(advice)),
      h('output.code', { 'aria-label': 'Code' }, code),
      h(
        'p.muted',
        {},
        `It works once, until ${exactTime(expires)}. This device must be online when it is used.`,
      ),
      h(
        'footer.actions',
        {},
        button('Done', () => dialog.close()),
        h('button.button.primary', { type: 'button', autofocus: true, onclick: copy }, 'Copy code'),
      ),
    ),
  )
}

export function textField(label: string, name: string, placeholder: string): Child {
  return h(
    'label',
    {},
    label,
    h('input', { name, placeholder, required: true, autocomplete: 'off', spellcheck: 'false' }),
  )
}
