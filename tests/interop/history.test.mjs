// History on a bad day, with the reference PDS and what the real wispctl publishes.
import assert from 'node:assert/strict'
import { readdirSync, rmSync } from 'node:fs'
import { join } from 'node:path'
import { test } from 'node:test'
import { startNetwork } from 'testnet'
import { Mirror, folder, manual, read } from './support.mjs'

const network = await startNetwork({ hosts: 1 })
process.env.WISP_MIRROR_PASSWORD = 'testnet-password'

async function versions(mirror, site) {
  return JSON.parse(await mirror.run('history', site, '--json')).versions.map(({ version }) => version)
}

async function exported(mirror, site, ...options) {
  const to = join(folder(network, {}), 'out')
  await mirror.run('export', site, '--to', to, ...options)
  return read(to)
}

test('the same deploy takes no number, and a lost database costs no version', async () => {
  const wren = await network.account('wren')
  const mirror = new Mirror(network)
  const first = folder(network, { 'index.html': 'first', 'docs/page.html': 'page' })
  const second = folder(network, manual('second'))
  for (const source of [first, first, second]) {
    await wren.deploy('docs', source, '--spa')
    await mirror.run('sync', 'wren.test')
  }
  assert.deepEqual(await versions(mirror, 'wren.test/docs'), [1, 2])

  for (const name of readdirSync(mirror.data).filter((name) => name !== 'blobs')) rmSync(join(mirror.data, name), { recursive: true })
  await mirror.run('verify', '--repair')
  assert.deepEqual(read(mirror.path(wren, 'docs')), read(second))
  assert.match(await mirror.run('sync', 'wren.test'), /0 updated; downloaded 0 blobs/)
  assert.deepEqual(await exported(mirror, 'wren.test/docs', '--version=1'), read(first))
})

test('a thief who moves the files to a second account and deactivates it takes nothing from the version before', async () => {
  const finch = await network.account('finch')
  const thief = await network.account('magpie')
  const mirror = new Mirror(network)
  const tree = (name, node) => ({ root: { type: 'directory', entries: [{ name, node }] } })
  const page = async (account) => tree('index.html', { type: 'file', blob: await account.upload('mine') })
  await finch.put('place.wisp.fs', 'blog', await page(finch))
  await mirror.run('sync', 'finch.test')
  await thief.put('place.wisp.subfs', 'copy', await page(thief))
  await finch.put('place.wisp.fs', 'blog', tree('all', { type: 'subfs', subject: `at://${thief.did}/place.wisp.subfs/copy` }))
  await mirror.run('sync', 'finch.test')
  await thief.deactivate()
  await mirror.run('sync', 'finch.test')
  assert.deepEqual(read(mirror.path(finch, 'blog')), {})

  await mirror.run('republish', 'finch.test/blog', '--version=1', '--force')
  const fresh = new Mirror(network)
  await fresh.run('sync', 'finch.test')
  assert.deepEqual(read(fresh.path(finch, 'blog')), { 'index.html': Buffer.from('mine') })
})

test('the blobs of an image and of a page are made again from the served files', async () => {
  const crow = await network.account('crow')
  const mirror = new Mirror(network)
  const page = Array.from({ length: 500 }, (_, line) => `<p>Line ${line}</p>`).join('\n')
  await crow.deploy('blog', folder(network, { 'index.html': page, 'logo.png': Buffer.from([137, 80, 78, 71, 0, 1, 2, 3]) }))
  await mirror.run('sync', 'crow.test')
  const blobs = join(mirror.data, 'blobs')
  for (const shard of readdirSync(blobs).filter((name) => name.length === 2)) rmSync(join(blobs, shard), { recursive: true })
  assert.match(await mirror.run('verify', '--repair'), /all sound/)
})
