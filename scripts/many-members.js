/**
 * Usage: node scripts/many-members.js [HOW MANY]
 * Invites members to a simulated shared folder one at a time, and checks that the last starts from a snapshot.
 */
import { MAX_MEMBERS } from '../dist/members/access.js'
import { inviteMany } from '../test/support/many-members.js'

const count = Number(process.argv[2] ?? MAX_MEMBERS)
if (!Number.isInteger(count) || count < 2) throw new Error('Give a whole number of members, 2 or more')
const result = await inviteMany(count)
console.log(result)
process.exitCode =
  result.members === count && result.newcomerReads === 'last' && result.newcomerTookSnapshot ? 0 : 1
