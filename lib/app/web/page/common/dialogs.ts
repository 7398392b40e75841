/** Runs what the user asked for, and says how it went, in a dialog or in a corner of the page. */
import { messageOf } from '../../../../base/errors.js'
import { refresh } from './client.js'
import { h, render, type Child, type Markup, type Props } from './dom.js'
import { exactTime } from './format.js'
import { icon } from './icons.js'
import { button, sentence } from './parts.js'

interface Question {
  readonly title: string
  readonly text?: string
  /** Shown below the text. */
  readonly fields?: Child
  /** The label of the button that goes ahead. */
  readonly action: string
  /** Whether it takes something away. The keyboard then starts on Cancel. */
  readonly destructive?: boolean
  /** Shown while `submit` runs. */
  readonly waiting?: string
  /** Resolves to a message to announce. If it fails, the dialog stays and shows why. Cancelling aborts the signal. */
  submit(field: (name: string) => string, signal: AbortSignal): Promise<string | void>
}

function openDialog(title: string): HTMLDialogElement {
  const dialog = document.body.appendChild(document.createElement('dialog'))
  dialog.ariaLabel = title
  dialog.addEventListener('close', () => {
    dialog.remove()
    refresh()
  })
  return dialog
}

function drawForm(dialog: HTMLDialogElement, props: Props, body: Child, ...buttons: Child[]): void {
  render(dialog, h('form', props, h('h2', {}, dialog.ariaLabel), body, h('footer.actions', {}, buttons)))
}

export function ask(question: Question): void {
  const { title, text, fields, action, destructive = false, waiting = 'Working…' } = question
  const cancelled = new AbortController()
  const dialog = openDialog(title)
  dialog.addEventListener('close', () => cancelled.abort())

  async function onsubmit(event: Event): Promise<void> {
    event.preventDefault()
    const values = new FormData(event.target as HTMLFormElement)
    draw(true)
    try {
      const news = await question.submit((name) => (values.get(name) as string).trim(), cancelled.signal)
      if (news) announce(news)
      dialog.close()
    } catch (error) {
      draw(false, messageOf(error))
    }
  }

  function draw(busy: boolean, failure?: string): void {
    const body = [
      h('div.fields', {}, text && h('p', {}, text), fields),
      busy && h('p.muted', { role: 'status' }, waiting),
      failure && h('p.failure', { role: 'alert' }, sentence(failure)),
    ]
    const cancel = button('Cancel', () => dialog.close())
    const go = h('button.button.primary', { class: destructive && 'danger', disabled: busy }, action)
    drawForm(dialog, { onsubmit }, body, cancel, go)
  }

  draw(false)
  dialog.showModal()
}

export function showCode(title: string, advice: string, made: { code: string; expires: string }): void {
  const dialog = openDialog(title)
  const onclick = async (event: Event): Promise<void> => {
    await navigator.clipboard.writeText(made.code)
    render(event.target as Element, 'Copied')
  }
  const terms = `It works once, until ${exactTime(made.expires)}. This device must be online when it is used.`
  const code = h('output.code', { 'aria-label': 'Code' }, made.code)
  const done = button('Done', () => dialog.close())
  const copy = h('button.button.primary', { type: 'button', autofocus: true, onclick }, 'Copy code')
  drawForm(dialog, {}, [h('p', {}, sentence(advice)), code, h('p.muted', {}, terms)], done, copy)
  dialog.showModal()
}

export function textField(label: string, name: string, placeholder: string): Child {
  const input = h('input', { name, placeholder, required: true, autocomplete: 'off', spellcheck: 'false' })
  return h('label', {}, label, input)
}

const SHOWN_MS = 5000

const toasts = new Map<number, Markup>()
let lastId = 0

function showToast(id: number, toast?: Markup): void {
  if (toast) toasts.set(id, toast)
  else toasts.delete(id)
  render(document.querySelector('#toasts') as Element, [...toasts.values()])
}

function announce(text: string, id = ++lastId): void {
  showToast(id, h('div.toast.good', { key: id }, icon('done'), h('span.grow', {}, text)))
  setTimeout(() => showToast(id), SHOWN_MS)
}

/** Shows `doing` while `work` runs, and then any message that it returns. A failure stays until dismissed. */
export async function act(doing: string, work: () => Promise<string | void>): Promise<void> {
  const id = ++lastId
  showToast(id, h('div.toast.accent', { key: id }, icon('syncing'), h('span.grow', {}, `${doing}…`)))
  try {
    const news = await work()
    if (news) announce(news, id)
    else showToast(id)
  } catch (error) {
    const text = h('span.grow', {}, sentence(messageOf(error)))
    const dismiss = button('Dismiss', () => showToast(id))
    showToast(id, h('div.toast.bad', { key: id, role: 'alert' }, icon('warning'), text, dismiss))
  }
  refresh()
}
