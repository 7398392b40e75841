/** The process of a `SeedRunner`. */
import { simulate } from './simulate.js'

process.on('message', async ({ seed, ...options }) => {
  let headline
  const onFailure = (error) => (headline = error.message.split('\n')[0])
  const report = await simulate(seed, { ...options, onFailure })
  process.send({ failure: report && { headline, report } })
})
process.on('disconnect', () => process.exit())
