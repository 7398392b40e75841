import t from 'tap'
import { parseTime } from '../../../dist/app/cli/common/values.js'

process.env.TZ = 'Europe/Berlin'
/** A Wednesday, 15:00 local time. */
const NOW = new Date('2026-03-18T14:00:00Z')

t.test('times are understood as people write them', async (t) => {
  const times = {
    '2026-03-14': '2026-03-13T23:00',
    '2026-03-14 09:30': '2026-03-14T08:30',
    '2026-03-14 9:30': '2026-03-14T08:30',
    '2026-03-14T09:30:00Z': '2026-03-14T09:30',
    '2026-03-14 09:30 -05': '2026-03-14T14:30',
    '2026-03-14T09:30+0530': '2026-03-14T04:00',
    '2026/03/04': '2026-03-03T23:00',
    '2025-07-01 12:00': '2025-07-01T10:00',
    '@1773480600': '2026-03-14T09:30',
    '2h ago': '2026-03-18T12:00',
    '30m ago': '2026-03-18T13:30',
    '1.5 hours ago': '2026-03-18T12:30',
    '3d ago': '2026-03-15T14:00',
    '1w ago': '2026-03-11T14:00',
    yesterday: '2026-03-17T14:00',
    'yesterday 9am': '2026-03-17T08:00',
    '09:30': '2026-03-18T08:30',
    monday: '2026-03-15T23:00',
    friday: '2026-03-12T23:00',
    '14 March': '2026-03-13T23:00',
    '14/03/2026': '2026-03-13T23:00',
    '03/14/2026': '2026-03-13T23:00',
    '14.03.2026': '2026-03-13T23:00',
  }
  for (const [text, expected] of Object.entries(times))
    t.equal(await parseTime(text, NOW).catch(String), Date.parse(`${expected}Z`), text)
})

t.test('a date that can be read two ways is refused, with both readings', async (t) => {
  for (const text of ['03/04/2026', '3.4.26', '3/4', '03-04-2026 10:00'])
    await t.rejects(parseTime(text, NOW), /ambiguous: it may be day 3 of month 4, or day 4 of month 3/, text)
})

t.test('what is no single time is refused, with examples', async (t) => {
  for (const text of ['', 'soon', '2026-02-30', '2026-03-14 25:00', '12', 'monday to friday', '2h ago or so'])
    await t.rejects(parseTime(text, NOW), /not a time that bbfs understands. Write it like/, text)
})
