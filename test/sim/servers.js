/** A Team Server, which any number of users enroll. It joins the world when the first of them does. */
import { skip } from './actions.js'
import { crash } from './programs.js'

const serverOf = (world) => world.machines.find(({ server }) => server)

export const SERVERS = {
  'enroll the server': [
    3,
    async ({ world, machine, readers }) => {
      const server = serverOf(world) ?? (await world.add('server', 0, { server: true }))
      readers.enroll(server, machine)
      world.wires.setReachable(machine.name, server.name, true)
      await server.call('join', { ...(await machine.call('enroll')), timeoutSeconds: 30 })
    },
  ],
  'meet the server alone': [3, ({ world, machine }) => world.partition([machine, serverOf(world) ?? skip()])],
  'crash the server': [
    1,
    ({ run, world, dice }) => crash(run, serverOf(world) ?? skip(), { power: dice.below(2) === 0 }),
  ],
  'dismiss the server': [
    1,
    async ({ run, machine, dice }) => {
      const { id } = dice.pick(machine.api.servers()) ?? skip()
      await machine.call('dismissServer', { server: id })
      run.rightsChanged = true
    },
  ],
}
