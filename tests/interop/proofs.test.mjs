// Proof of identity, with audit logs from the reference PLC directory.
import assert from 'node:assert/strict'
import { createHash } from 'node:crypto'
import { once } from 'node:events'
import { createServer } from 'node:http'
import { test } from 'node:test'
import { startNetwork } from 'testnet'
import { Mirror, folder, until } from './support.mjs'

const network = await startNetwork({ hosts: 1 })
const page = (html) => folder(network, { 'index.html': html })
const logRequests = []
let answerForLogs = null

const plc = createServer(async (request, response) => {
  if (request.url.endsWith('/log/audit')) logRequests.push(request.url)
  if (request.url.endsWith('/log/audit') && answerForLogs) return answerForLogs(response)
  const reply = await fetch(network.plcUrl + request.url)
  response.writeHead(reply.status).end(await reply.text())
})
await once(plc.listen(0), 'listening')

function mirrorBehindPlc() {
  const mirror = new Mirror(network)
  mirror.flags = mirror.flags.map((flag) => (flag === network.plcUrl ? `http://localhost:${plc.address().port}` : flag))
  return mirror
}

async function archiveOf(mirror) {
  const file = `${folder(network, {})}/site.car`
  await mirror.run('archive', '--history', '--to', file)
  return file
}

test('a hanging directory delays no site, and the log is fetched once for each document', async (t) => {
  const [account, mirror, source] = [await network.account('wren'), mirrorBehindPlc(), page('first')]
  await account.deploy('blog', source)
  answerForLogs = () => {}
  await mirror.start(t, account.did)
  await mirror.equals(account, 'blog', source)
  await assert.rejects(new Mirror(network).run('import', await archiveOf(mirror), '--require-proof'), /no PLC log/)

  answerForLogs = null
  await until('it is proven', async () => (await mirror.run('verify', await archiveOf(mirror))).includes('1 of 1 account proven'))
  await mirror.stop()
  const asked = logRequests.length
  await account.deploy('blog', page('second'))
  await mirror.run('sync', account.did)
  assert.equal(logRequests.length, asked)
  await account.rename('robin')
  await mirror.run('sync', account.did)
  assert.equal(logRequests.length, asked + 1)

  const restored = new Mirror(network)
  assert.match(await restored.run('import', await archiveOf(mirror), '--require-proof'), /proven by its PLC log/)
  assert.match(await restored.run('verify', await archiveOf(restored)), /2 versions: all sound; 1 of 1 account proven/)
})

test('a log that fails leaves its account on trust', async () => {
  const [account, mirror] = [await network.account('finch'), mirrorBehindPlc()]
  await account.deploy('blog', page('nest'))
  const log = await (await fetch(`${network.plcUrl}/${account.did}/log/audit`)).json()
  log[0].operation.alsoKnownAs = [createHash('sha256').digest('hex')]
  answerForLogs = (response) => response.end(JSON.stringify(log))
  await mirror.run('sync', account.did)
  assert.match(await new Mirror(network).run('import', await archiveOf(mirror)), /taken on trust, since its PLC log fails: entry 1/)
})
