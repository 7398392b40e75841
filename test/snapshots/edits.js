/** Long runs of edits to ten files, which make a device take snapshots. */

export const commitsKept = ({ api }, path = []) => api.log({ path }).length

export async function edit(machine, folder, times) {
  for (let index = 0; index < times; index++) {
    machine.kernel.write(`${folder}f${index % 10}`, `edit ${index}`)
    await machine.world.time.run(100)
  }
  await machine.world.quiet()
}

export const lastEdits = (folder, times) =>
  Object.fromEntries(
    Array.from({ length: 10 }, (_, index) => [`${folder}f${index}`, `edit ${times - 10 + index}`]),
  )
