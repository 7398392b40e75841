import t from 'tap'
import { cluster, settle, until } from '../../e2e/harness.js'
import { confirm, launchBrowser, noticeText, press, rowOf, visit } from './browser.js'

const [browser, { laptop, desktop }] = await Promise.all([
  launchBrowser(),
  cluster(t, ['laptop', 'desktop'], { linked: true }),
])
t.teardown(() => browser.close())

const PICTURE = (width) =>
  `<svg xmlns="http://www.w3.org/2000/svg" width="${width}" height="9"><script>alert(1)</script></svg>`
const reads = (device, name, text) => until(async () => (await device.sh('cat "$1"', name)) === text)

t.test('conflicts are drawn, compared and resolved, and end on the other device', async (t) => {
  await laptop.sh(`printf 'title\\nfirst\\n' > plan.txt; echo > $'caf\\xe9.svg'`)
  await reads(desktop, 'plan.txt', 'title\nfirst\n')
  await desktop.sh('bbfs wait; bbfs pause')
  const edit = `printf 'title\\n%s\\n' "$1" > plan.txt; echo "$2" > $'caf\\xe9.svg'`
  await laptop.sh(edit, 'by train', PICTURE(20))
  await desktop.sh(edit, 'by bus', PICTURE(30))
  const page = await visit(t, browser, laptop, '--view', 'conflicts')
  await page.getByText('No conflicts').waitFor()
  await desktop.run('resume')

  await rowOf(page, 'plan.txt').getByRole('link', { name: 'Review' }).click()
  await rowOf(page, 'Common ancestor').waitFor()
  await page.locator('ins').waitFor()
  t.same((await page.locator('del, ins').allTextContents()).sort(), ['bus', 'train'])
  await press(rowOf(page, 'desktop'), 'Keep')
  await confirm(page, 'Keep')
  await reads(laptop, 'plan.txt', 'title\nby bus\n')

  await page.getByRole('link', { name: 'See the other conflicts' }).click()
  await rowOf(page, 'caf').getByRole('link', { name: 'Review' }).click()
  const widths = () => page.locator('figure img').evaluateAll((all) => all.map((it) => it.naturalWidth))
  await until(async () => (await widths()).sort().join() === '20,30')
  await press(rowOf(page, 'desktop'), 'Discard')
  await confirm(page, 'Discard')
  await until(async () => (await desktop.json('conflicts')).length === 0)
  t.equal(await desktop.sh('cat caf*'), `${PICTURE(20)}\n`, 'a name that is not UTF-8 is resolved too')
})

t.test('an old version is previewed, compared and restored', async (t) => {
  await laptop.sh('for word in early late; do echo "$word" > notes.txt; bbfs wait; done')
  const page = await visit(t, browser, laptop, laptop.path('notes.txt'), '--view', 'history')
  await page.getByRole('cell', { name: 'late' }).waitFor()
  await page.getByLabel('Compare with').selectOption({ index: 1 })
  t.equal(await page.locator('del').textContent(), 'early')
  await rowOf(page, '6 B').getByRole('button').click()
  await press(page, 'Restore')
  await confirm(page, 'Restore')
  await reads(desktop, 'notes.txt', 'early\n')
  await page.getByText('3 versions').waitFor()
})

t.test('a deleted folder is one item in the trash, and comes back whole', async (t) => {
  await laptop.sh('mkdir letters; echo dear > letters/one; bbfs wait; rm -r letters')
  const page = await visit(t, browser, laptop, '--view', 'trash')
  await rowOf(page, 'letters').first().waitFor()
  t.equal(await rowOf(page, 'letters').count(), 1)
  const announced = await noticeText(page, 'Restored letters')
  await press(rowOf(page, 'letters'), 'Restore')
  await until(announced)
  t.equal(await laptop.sh('cat letters/one'), 'dear\n')
})

t.test('a folder is expelled, admitted, evicted and pinned by clicking', async (t) => {
  await laptop.sh('mkdir videos; echo film > videos/one')
  await settle(laptop, desktop)
  const page = await visit(t, browser, laptop, '--view', 'files')
  const choose = async (name) => {
    await page.getByLabel('Actions for videos').click()
    await rowOf(page, 'videos').getByRole('button', { name }).click()
  }
  const shows = (status) => rowOf(page, 'videos').getByText(status, { exact: true }).waitFor()
  await choose('Expel')
  await page.keyboard.press('Enter')
  await page.getByRole('dialog').waitFor({ state: 'detached' })
  t.match(await laptop.sh('ls'), /videos/, 'Enter alone cancels')
  await choose('Expel')
  await confirm(page, 'Expel')
  await shows('Expelled')
  t.notMatch(await laptop.sh('ls'), /videos/)
  t.equal(await desktop.sh('cat videos/one'), 'film\n')
  await choose('Admit')
  await shows('In sync')
  await choose('Evict')
  await shows('On demand')
  await choose('Pin')
  await shows('In sync')
  t.equal(await laptop.sh('cat videos/one'), 'film\n')
})

t.test('names and contents from another device stay text, and run no script', async (t) => {
  const name = '<img src=x onerror=alert(1)>'
  const html = '<script>alert(1)</script>'
  const page = await visit(t, browser, laptop, '--view', 'files')
  await desktop.sh('echo "$2" | tee "$1" > page.html; echo "$3" > picture.svg', name, html, PICTURE(9))
  await desktop.sh('touch "$1"', 'photo\u202egnp.exe')
  await page.getByRole('link', { name: 'photo\\u202egnp.exe' }).waitFor()
  await page.getByRole('link', { name }).click()
  await page.getByRole('cell', { name: html }).waitFor()
  t.equal(await page.getByRole('heading', { level: 1 }).textContent(), name)
  t.equal(await page.locator('main img, main script').count(), 0)
  for (const file of ['page.html', 'picture.svg']) {
    await page.goto(page.url().replace(/#.*/, `#/history/${file}`))
    await page.getByRole('heading', { name: file }).waitFor()
    const [tab] = await Promise.all([
      page.context().waitForEvent('page'),
      page.getByRole('link', { name: 'Open' }).click(),
    ])
    t.match(await tab.locator('pre').textContent(), html, `${file} opens as its source`)
    await tab.close()
  }
})

t.test('a long folder is paged in order, and the keyboard filters and opens', async (t) => {
  await laptop.sh('mkdir -p many/zoo; cd many; touch file{1..250}')
  const page = await visit(t, browser, laptop, laptop.path('many', 'file150'))
  await page.getByText('101–200 of 251 items').waitFor()
  await press(page, 'First')
  await page.getByText('1–100 of').waitFor()
  t.same((await page.locator('.row .name').allTextContents()).slice(0, 3), ['zoo', 'file1', 'file2'])
  await page.keyboard.press('/')
  await page.keyboard.type('FILE249')
  await page.getByText('1 item', { exact: true }).waitFor()
  await page.keyboard.press('ArrowDown')
  await page.keyboard.press('Enter')
  await page.getByRole('heading', { name: 'file249' }).waitFor()
})

t.test('the overview shows a download part of the way, and says when bbfs has stopped', async (t) => {
  await laptop.run('config', 'download-limit', '500000')
  const page = await visit(t, browser, laptop)
  await desktop.sh('head -c 20000000 /dev/urandom > large')
  const bar = page.getByRole('progressbar', { name: 'large' })
  t.ok((await until(async () => Number(await bar.getAttribute('value')))) < 20_000_000)
  await rowOf(page, 'Added large').waitFor()
  await press(page, 'Pause')
  await page.getByRole('heading', { name: 'Paused' }).waitFor()
  t.equal((await laptop.json('status')).paused, true)
  await laptop.unmount()
  await page.getByRole('heading', { name: 'Not connected' }).waitFor()
})
