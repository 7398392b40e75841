// Two linked devices on this machine, with no internet. Everything is removed on exit.
import { setTimeout as sleep } from 'node:timers/promises'
import { BBFS, Sandbox } from './sandbox.js'

const sandbox = new Sandbox()
const [laptop, desktop] = [sandbox.device('laptop'), sandbox.device('desktop')]

async function show(device, script) {
  console.log(`${device.name}$ ${script}`)
  process.stdout.write(await device.sh(script))
  await device.run('wait')
}

async function tour() {
  console.log('Mounting two devices and linking them...\n')
  await sandbox.startDht()
  await Promise.all([laptop.mount(), desktop.mount()])
  await desktop.linkTo(laptop)
  await show(laptop, 'mkdir notes && echo "Hello from the laptop" > notes/hello.txt')
  await show(desktop, 'cat notes/hello.txt')
  await show(desktop, 'echo "Hello from the desktop" >> notes/hello.txt && mv notes letters')
  await show(laptop, 'cat letters/hello.txt')
  await show(laptop, 'bbfs status')
}

async function watch() {
  console.log(`
Your turn. In another terminal or a file manager, change anything in either folder:
  ${laptop.mountpoint}
  ${desktop.mountpoint}
Commands work too:
  ${BBFS} --home ${laptop.home} status
Press Ctrl-C to stop and remove it all.
`)
  for (let seen = (await laptop.json('log', '--limit', '1'))[0]?.id; ; await sleep(1000)) {
    const commits = await laptop.json('log', '--limit', '20')
    const known = commits.findIndex(({ id }) => id === seen)
    for (const { device, summary } of commits.slice(0, known < 0 ? undefined : known).reverse()) {
      console.log(`${device}: ${summary.replace(/\p{Cc}/gu, '?')}`)
    }
    seen = commits[0]?.id
  }
}

try {
  await tour()
  // With nobody at a terminal to press Ctrl-C, the tour is all.
  if (process.stdin.isTTY) await watch()
} catch (error) {
  console.error(error.message)
  process.exitCode = 1
}
process.exit()
