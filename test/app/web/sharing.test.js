import t from 'tap'
import { cluster, until } from '../../e2e/harness.js'
import { confirm, launchBrowser, press, rowOf, visit } from './browser.js'

const [browser, { laptop, desktop, studio }] = await Promise.all([
  launchBrowser(),
  cluster(t, ['laptop', 'desktop', 'studio']),
])
t.teardown(() => browser.close())

async function takeCode(page) {
  const code = await page.getByLabel('Code', { exact: true }).textContent()
  await confirm(page, 'Done')
  return code
}

t.test('a person is invited, joins, is given another role and is removed', async (t) => {
  await laptop.sh('mkdir Projects; echo hello > Projects/plan')
  const host = await visit(t, browser, laptop, laptop.path('Projects'), '--view', 'share')
  await press(host, 'Invite someone')
  await confirm(host, 'Create invitation')
  const code = await takeCode(host)

  const guest = await visit(t, browser, studio, '--view', 'share')
  await press(guest, 'Join a folder')
  await guest.getByLabel('Invitation code').fill('nonsense')
  await press(guest, 'Join')
  t.match(await guest.getByRole('alert').textContent(), /code/, 'a wrong code is explained in the dialog')
  await guest.getByLabel('Invitation code').fill(code)
  await confirm(guest, 'Join')
  await until(async () => (await studio.sh('cat Projects/plan')) === 'hello\n')

  await rowOf(host, 'studio').getByRole('combobox').selectOption('viewer')
  await confirm(host, 'Change role')
  await rowOf(guest, 'studio').getByText('Viewer').waitFor()
  await press(rowOf(host, 'studio'), 'Remove')
  await confirm(host, 'Remove')
  t.equal((await laptop.json('members', laptop.path('Projects'))).length, 1)
})

t.test('a device is linked and removed', async (t) => {
  const first = await visit(t, browser, laptop, '--view', 'share')
  await press(first, 'Link a device')
  const code = await takeCode(first)
  const second = await visit(t, browser, desktop, '--view', 'share')
  await press(second, 'Enter a link code')
  await second.getByLabel('Link code').fill(code)
  await confirm(second, 'Link')
  await until(async () => (await desktop.sh('cat Projects/plan')) === 'hello\n')
  await laptop.sh('mkdir far')
  await laptop.run('evict', laptop.path('far'))
  await until(() => desktop.sh('echo text > far/solo && echo written'))
  await until(async () => (await laptop.sh('stat -c %s far/solo')) === '5\n')
  await press(rowOf(first.getByRole('region', { name: 'My devices' }), 'desktop'), 'Remove')
  t.match(await first.getByRole('dialog').getByRole('alert').textContent(), /only copy of 1 file: far\/solo/)
  await confirm(first, 'Remove')
  t.same(
    (await laptop.json('devices')).map(({ name }) => name),
    ['laptop'],
  )
})
