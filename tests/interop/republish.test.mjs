// Republishing to the reference PDS, checked with the real `wispctl pull`; and docs/recovery.md, run as written.
import assert from 'node:assert/strict'
import { spawn } from 'node:child_process'
import { readFileSync } from 'node:fs'
import { test } from 'node:test'
import { freePort, startNetwork } from 'testnet'
import { Mirror, folder, manual, read, until } from './support.mjs'

const network = await startNetwork({ hosts: 2 })
process.env.WISP_MIRROR_PASSWORD = 'testnet-password'

async function assertPulls(account, site, source) {
  const pulled = folder(network, {})
  await account.wispctl('pull', account.did, '--site', site, '--path', `${pulled}/site`)
  const files = read(`${pulled}/site`)
  delete files['.wisp-metadata.json']
  assert.deepEqual(files, read(source))
}

/** The CID of each wisp record, by its URI. */
async function records(account) {
  const list = async (kind) => (await fetch(`${account.pds.url}/xrpc/com.atproto.repo.listRecords?repo=${account.did}&collection=place.wisp.${kind}&limit=100`)).json()
  const pages = await Promise.all(['fs', 'subfs', 'settings'].map(list))
  return Object.fromEntries(pages.flatMap((page) => page.records).map(({ uri, cid }) => [uri, cid]))
}

test('an earlier version gets its CIDs back, and another account gets a copy through rate limits', async () => {
  const [wren, finch, mirror] = [await network.account('wren'), await network.account('finch', 1), new Mirror(network)]
  const first = folder(network, manual('first'))
  await wren.deploy('other', folder(network, { 'index.html': 'another site' }))
  await wren.deploy('docs', first)
  const original = await records(wren)
  await mirror.run('sync', wren.did)
  await wren.deploy('docs', folder(network, manual('second')))
  await wren.put('place.wisp.settings', 'docs', { cleanUrls: true })

  await assert.rejects(mirror.run('republish', 'wren.test/docs'), /--force replaces it/)
  await mirror.run('republish', 'wren.test/docs', '--force')
  assert.deepEqual(await records(wren), original)
  await assertPulls(wren, 'docs', first)
  assert.match(await mirror.run('republish', 'wren.test/docs'), /nothing to do/)

  const [archive, restored] = [`${network.scratch}/wren.car`, new Mirror(network)]
  await mirror.run('archive', '--to', archive)
  await restored.run('import', archive)
  wren.pds.intercept = (request) => request.destroy()
  let uploads = 0
  finch.pds.intercept = (request, response, pass) => {
    const wait = request.url.includes('uploadBlob') && { 20: 1, 420: 80_000 }[++uploads]
    if (!wait) return pass()
    request.resume()
    response.writeHead(429, { 'ratelimit-reset': Math.ceil(Date.now() / 1000) + wait }).end('{}')
  }
  await assert.rejects(restored.run('republish', 'wren.test/docs', '--to', 'finch.test/manual'), /run the same command again after 20/)
  await restored.run('republish', 'wren.test/docs', '--to', 'finch.test/manual')
  assert.ok(uploads < 615, `${uploads} uploads for 601 blobs`)
  assert.ok(!Object.keys(await records(finch)).some((uri) => uri.includes('-upload-')))
  await assertPulls(finch, 'manual', first)
  wren.pds.intercept = finch.pds.intercept = null
})

test('the four bad days', async (t) => {
  const [alice, heir, mirror] = [await network.account('alice'), await network.account('heir', 1), new Mirror(network)]
  const [good, port] = [folder(network, { 'index.html': '<a href="/next">good</a>' }), await freePort()]
  const page = readFileSync(new URL('../../docs/recovery.md', import.meta.url), 'utf8')
  /** The arguments of each command in a part of the page, by block. */
  const blocks = (heading) =>
    [...page.split(`## ${heading}`)[1].split('\n## ')[0].matchAll(/```sh\n(.*?)```/gs)].map(([, block]) =>
      block.replaceAll('alice.example.com', 'alice.test').replaceAll('alice.example.org', 'heir.test').replace(':8080', port)
        .trim().split('\n').map((line) => line.split('#')[0].trim().split(' ').slice(1)))
  const run = async (commands) => {
    for (const command of commands) await mirror.run(...command)
  }
  await alice.deploy('blog', good)
  await mirror.run('sync', 'alice.test')

  const server = spawn(process.env.WISP_MIRROR, [...blocks('wisp.place is down')[0][0], ...mirror.flags])
  t.after(() => server.kill())
  const visit = () => fetch(`http://127.0.0.1:${port}/alice.test/blog/`).then((reply) => reply.text(), () => '')
  await until('the link works', async () => (await visit()) === '<a href="/alice.test/blog/next">good</a>')

  for (const [heading, damage] of [
    ['A deploy is bad', () => alice.deploy('blog', folder(network, { 'index.html': 'bad' }))],
    ['The account is taken over', () => alice.delete('place.wisp.fs', 'blog')],
  ]) {
    await damage()
    await mirror.run('sync', 'alice.test')
    assert.notDeepEqual(read(mirror.path(alice, 'blog')), read(good))
    for (const commands of blocks(heading)) {
      await run(commands)
      assert.deepEqual(read(mirror.path(alice, 'blog')), read(good))
    }
    await assertPulls(alice, 'blog', good)
  }

  alice.pds.intercept = (request) => request.destroy()
  await run(blocks('The PDS is gone')[0])
  await assertPulls(heir, 'blog', good)
  await mirror.equals(heir, 'blog', good)
})
