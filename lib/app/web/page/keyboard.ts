/** Shortcuts, and the closing of menus. Everything is also within reach of Tab. */
const FOCUSABLE = 'a[href], button:enabled, summary, select'

function closeMenus(except?: Element | null): void {
  for (const menu of document.querySelectorAll<HTMLDetailsElement>('.menu[open]')) {
    if (menu === except) continue
    if (menu.contains(document.activeElement)) menu.querySelector('summary')?.focus()
    menu.open = false
  }
}

/** Moves through an open menu, or else through the rows. */
function step(by: number): void {
  const choices = [...document.querySelectorAll<HTMLElement>('.menu[open] .choices > *')]
  const rows = [...document.querySelectorAll<HTMLElement>('main .row')].filter((it) =>
    it.querySelector(FOCUSABLE),
  )
  const stops = choices.length > 0 ? choices : rows
  const next = stops[stops.findIndex((stop) => stop.contains(document.activeElement)) + by]
  const target = next?.querySelector<HTMLElement>(FOCUSABLE) ?? next
  target?.focus()
}

function onKey(event: KeyboardEvent): void {
  const { key, target } = event
  if (event.ctrlKey || event.metaKey || event.altKey || document.querySelector('dialog')) return
  if (target instanceof HTMLSelectElement || (target instanceof HTMLInputElement && key !== 'ArrowDown'))
    return
  const inList = target instanceof Element && !!target.closest('.row, .filter')
  if (key === 'Escape') closeMenus()
  else if (key === '/') document.querySelector<HTMLElement>('.filter')?.focus()
  else if (key === 'j' || (key === 'ArrowDown' && inList)) step(1)
  else if (key === 'k' || (key === 'ArrowUp' && inList)) step(-1)
  else if (/^[1-9]$/.test(key))
    document.querySelectorAll<HTMLElement>('#sidebar nav a')[Number(key) - 1]?.click()
  else return
  event.preventDefault()
}

export function listenToKeyboard(): void {
  document.addEventListener('keydown', onKey)
  // Menus close before a choice's handler runs, so a dialog that it opens returns the focus to the menu's button.
  document.addEventListener(
    'click',
    ({ target }) => closeMenus((target as Element).closest('summary')?.parentElement),
    true,
  )
}
