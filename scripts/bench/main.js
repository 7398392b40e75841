// Runs bbfs and its peers on the same work, one at a time, and prints Markdown. Progress goes to standard error.
import { parseArgs } from 'node:util'
import { describeMachine, requireDisk, requirePrograms } from './machine.js'

/** The programs that each section compares bbfs with. */
const SECTIONS = { sync: ['syncthing'], mount: ['rclone', 'bindfs'], scale: [], large: [], simulated: [] }
const USAGE = `Usage: npm run bench [-- SECTION...] [--scale FACTOR] [--only bbfs] [--files N,N]
The default is every section, which takes about 25 minutes on two cores.
  sync            two linked devices, against Syncthing
  mount           one mount, against rclone, bindfs and the plain disk
  scale           up to a million files, reconnecting and idling
  large           the memory that a 10 GiB file takes
  simulated       50 devices, and a new device's first sync
  --scale FACTOR  multiplies sizes and counts; the targets are meant for 1
  --only bbfs     leaves out the peers
  --files N,N     the tree sizes of the scale section, which --scale then leaves alone
TMPDIR chooses the disk. BBFS_PROFILE=DIR saves a CPU profile of each daemon there.
The exit code is 0 if everything was measured, whether or not the targets were met.`

function parse() {
  const text = { type: 'string' }
  const { values, positionals } = parseArgs({
    allowPositionals: true,
    options: { scale: { ...text, default: '1' }, only: text, files: text, help: { type: 'boolean' } },
  })
  const scale = Number(values.scale)
  const scaled = (amount, least = 1) => Math.max(least, Math.round(amount * scale))
  const unknown = positionals.find((name) => !Object.hasOwn(SECTIONS, name))
  if (unknown) throw new Error(`There is no section "${unknown}".`)
  if (!(scale > 0 && scale < Infinity)) throw new Error('--scale takes a number above 0.')
  if ((values.only ?? 'bbfs') !== 'bbfs') throw new Error('--only takes bbfs.')
  const files = values.files?.split(',').map(Number) ?? [scaled(100_000), scaled(1_000_000)]
  if (!files.every((it) => Number.isInteger(it) && it > 0))
    throw new Error('--files takes whole numbers above 0, such as 1000,10000.')
  const sections = positionals.length > 0 ? positionals : Object.keys(SECTIONS)
  return { help: values.help, sections, scale, scaled, files, withPeers: !values.only }
}

let options
try {
  options = parse()
} catch (error) {
  console.error(`${error.message}\n\n${USAGE}`)
  process.exit(2)
}

if (options.help) console.log(USAGE)
else {
  const peers = options.withPeers ? options.sections.flatMap((name) => SECTIONS[name]) : []
  requireDisk()
  requirePrograms(options.sections.includes('mount') ? [...peers, 'git'] : peers)
  describeMachine(peers, options.scale)
  for (const name of options.sections) {
    try {
      await (await import(`./sections/${name}.js`)).run(options)
    } catch (error) {
      console.log(`\nThe ${name} section failed.`)
      console.error(error)
      process.exitCode = 1
    }
  }
}
