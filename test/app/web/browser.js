import { existsSync } from 'node:fs'
import { delimiter, join } from 'node:path'
import { chromium } from 'playwright-core'

const NAMES = ['chromium', 'chromium-browser', 'google-chrome']

/** The Chromium on PATH. It resolves no names, so it can reach nothing but 127.0.0.1. */
export function launchBrowser() {
  const folders = process.env.PATH.split(delimiter)
  const executablePath = NAMES.flatMap((name) => folders.map((it) => join(it, name))).find(existsSync)
  if (!executablePath) throw new Error(`These tests need one of these on PATH: ${NAMES.join(', ')}`)
  const args = ['--disable-gpu', '--disable-quic', '--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1']
  return chromium.launch({ executablePath, args })
}

/** Opens what `bbfs ui ...args` prints. The test fails on any alert, uncaught error or breach of the CSP. */
export async function visit(t, browser, device, ...args) {
  const context = await browser.newContext()
  t.teardown(() => context.close())
  context.setDefaultTimeout(60_000)
  context.on('weberror', (error) => t.fail(`uncaught in the page: ${error.error().stack}`))
  context.on('dialog', (dialog) => {
    t.fail('a script opened a dialog')
    return dialog.dismiss()
  })
  const page = await context.newPage()
  page.on('console', (message) => /Content.Security.Policy/.test(message.text()) && t.fail(message.text()))
  await page.goto((await device.json('ui', '--no-open', ...args)).url)
  return page
}

export function rowOf(page, text) {
  return page.getByRole('listitem').filter({ hasText: text })
}

/** Gives a function that says whether the page has shown the text since, however briefly. */
export async function noticeText(page, text) {
  const shown = await page.locator('body').evaluateHandle((body, text) => {
    const state = { seen: false }
    const look = () => (state.seen ||= body.innerText.includes(text))
    new globalThis.MutationObserver(look).observe(body, {
      subtree: true,
      childList: true,
      characterData: true,
    })
    return state
  }, text)
  return () => shown.evaluate(({ seen }) => seen)
}

export function press(within, name) {
  return within.getByRole('button', { name, exact: true }).click()
}

/** Presses a button of the open dialog, and waits until that dialog has gone. */
export async function confirm(page, name) {
  const target = page.getByRole('dialog').getByRole('button', { name, exact: true })
  await target.click()
  await target.waitFor({ state: 'detached' })
}
