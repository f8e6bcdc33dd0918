// Copies a 900-file site from the reference PDS, which answers after 40 ms, with `wispctl pull` and
// with the binary in $WISP_MIRROR, in turns. Prints the seconds of each run as JSON.
import assert from 'node:assert/strict'
import { randomBytes } from 'node:crypto'
import { startNetwork } from 'testnet'
import { Mirror, folder, read } from '../../tests/interop/support.mjs'

const ROUNDS = 5
const DELAY_MS = 40

const network = await startNetwork({ hosts: 1 })
const account = await network.account('wren')
const file = (i) => {
  const directory = `part-${i % 9}`
  return i % 3 ? [`${directory}/${i}.html`, randomBytes(16_667).toString('hex')] : [`${directory}/${i}.png`, randomBytes(33_334)]
}
const source = folder(network, Object.fromEntries(Array.from({ length: 900 }, (_, i) => file(i))))
await account.deploy('site', source)

// Counted by connection: the PDS reports a reply finished some time after its last byte has left.
let mostInFlight = 0
const latest = new Map()
account.pds.intercept = (request, response, pass) => {
  const { socket } = request
  mostInFlight = Math.max(mostInFlight, latest.set(socket, response).size)
  response.on('close', () => latest.get(socket) === response && latest.delete(socket))
  setTimeout(pass, DELAY_MS)
}

async function timed(copy, result) {
  const [start, cpu] = [performance.now(), process.cpuUsage()]
  await copy()
  const [seconds, { user, system }] = [(performance.now() - start) / 1000, process.cpuUsage(cpu)]
  const copied = read(result)
  delete copied['.wisp-metadata.json']
  assert.deepEqual(copied, read(source))
  return { seconds, hostCpuSeconds: (user + system) / 1e6, mostInFlight }
}

const runs = { wispctl: [], mirror: [] }
for (let round = 0; round < ROUNDS; round++) {
  const [pulled, mirror] = [`${network.scratch}/pulled-${round}`, new Mirror(network)]
  runs.wispctl.push(await timed(() => account.wispctl('pull', account.did, '--site', 'site', '--path', pulled), pulled))
  mostInFlight = 0
  runs.mirror.push(await timed(() => mirror.run('sync', `${account.did}/site`), mirror.path(account, 'site')))
}
console.log(JSON.stringify(runs))
process.exit()
