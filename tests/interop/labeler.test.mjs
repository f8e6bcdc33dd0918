// The real @skyware/labeler, beside the reference PDS and PLC directory.
import assert from 'node:assert/strict'
import { test } from 'node:test'
import { Secp256k1Keypair } from '@atproto/crypto'
import { LabelerServer } from '@skyware/labeler'
import { freePort, startNetwork } from 'testnet'
import { createServer } from 'node:http'
import { Mirror, folder } from './support.mjs'

const network = await startNetwork({ hosts: 1 })

/** The package publishes no DID document, so the labeler gets a did:web. */
async function startLabeler() {
  const [key, port] = [await Secp256k1Keypair.create({ exportable: true }), await freePort()]
  const did = `did:web:localhost%3A${port}`
  const signingKey = Buffer.from(await key.export()).toString('hex')
  const server = new LabelerServer({ did, signingKey, dbPath: `${network.scratch}/labels.db` })
  const url = await new Promise((resolve) => server.start({ host: '127.0.0.1', port: 0 }, (_, address) => resolve(address)))
  const document = {
    id: did,
    verificationMethod: [{ id: `${did}#atproto_label`, type: 'Multikey', controller: did, publicKeyMultibase: key.did().slice(8) }],
    service: [{ id: '#atproto_labeler', type: 'AtprotoLabeler', serviceEndpoint: url }],
  }
  createServer((_, response) => response.end(JSON.stringify(document))).listen(port)
  return { did, label: (uri, fields) => server.createLabel({ uri, val: '!takedown', ...fields }) }
}

test('labels from before the start, live ones, negation and expiry', async (t) => {
  const [account, labeler, mirror] = [await network.account('wren'), await startLabeler(), new Mirror(network)]
  const [good, bad] = ['good', 'bad'].map((html) => folder(network, { 'index.html': html }))
  await account.deploy('blog', good)
  await account.deploy('my_casino', bad)
  const casino = `at://${account.did}/place.wisp.fs/my_casino`
  for (let n = 0; n < 500; n++) await labeler.label(`at://${account.did}/app.bsky.feed.post/${n}`)
  await labeler.label(casino)

  assert.match(await mirror.run('sync', '--labeler', labeler.did), /1 live, 1 hidden.*downloaded 1 blob,/)
  await mirror.start(t, '--labeler', labeler.did)
  await labeler.label(casino, { neg: true })
  await mirror.equals(account, 'my_casino', bad)

  await labeler.label(account.did, { exp: new Date(Date.now() + 3000).toISOString() })
  await mirror.lacks(account, 'blog')
  assert.deepEqual((await mirror.site(account, 'blog')).label, { labeler: labeler.did, value: '!takedown' })
  await mirror.equals(account, 'blog', good)
})
