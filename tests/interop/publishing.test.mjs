// Sites that the real wispctl publishes arrive byte for byte, live and by backfill.
import assert from 'node:assert/strict'
import { randomBytes } from 'node:crypto'
import { readFileSync, realpathSync } from 'node:fs'
import { test } from 'node:test'
import { setTimeout as sleep } from 'node:timers/promises'
import { gzipSync } from 'node:zlib'
import { startNetwork } from 'testnet'
import { Mirror, folder, manual, read } from './support.mjs'

const network = await startNetwork()
const [wren, finch] = [await network.account('wren', 0), await network.account('finch', 1)]
// arroba redirects each blob, and its imitation marks the second request with `moved`.
const count = (pds, method) => pds.requests.filter((url) => url.includes(`.sync.${method}?`) && !url.endsWith('&moved')).length
const blog = {
  'index.html': '<h1>Blog</h1>',
  'css/site.css': 'h1 { color: teal }',
  'data/true.json': 'true',
  'img/noise.png': randomBytes(400_000),
  'img/é ü.svg': '<svg/>',
  'shipped.txt.gz': gzipSync('stays zipped'),
  'empty.txt': '',
  'empty.bin': '',
  '.well-known/security.txt': 'Contact: none',
  _redirects: '/old/* /:splat 301\n',
}
const sources = { blog: folder(network, blog), manual: folder(network, manual('first')) }

test('live', async (t) => {
  const mirror = new Mirror(network)
  await mirror.start(t)

  await t.test('a small site and one with nested subfs records', async () => {
    await wren.deploy('blog', sources.blog)
    await finch.deploy('manual', sources.manual)
    await mirror.equals(wren, 'blog', sources.blog)
    await mirror.equals(finch, 'manual', sources.manual)
    assert.equal(realpathSync(`${mirror.data}/handles/wren.test/blog`), mirror.path(wren, 'blog'))
  })

  await t.test('one changed file costs one download, and the commit proves itself', async () => {
    const { 'empty.bin': _removed, ...kept } = blog
    sources.blog = folder(network, { ...kept, 'index.html': '<h1>Changed</h1>' })
    wren.pds.requests.length = 0
    await wren.deploy('blog', sources.blog, '--spa')
    await mirror.equals(wren, 'blog', sources.blog)
    assert.deepEqual([count(wren.pds, 'getBlob'), count(wren.pds, 'getRecord')], [1, 0])
  })

  await t.test('no reader sees a mixture while subfs records are overwritten', async () => {
    const editions = () => {
      const pages = ['index.html', 'api/page-0.html', 'api/page-400.html', 'guide/page-550.html', 'index.html']
      return pages.map((page) => readFileSync(`${mirror.path(finch, 'manual')}/${page}`, 'utf8').match(/first|second/)[0])
    }
    // A slow host stretches the deploy, so that a mirror without settling would show the mixture.
    finch.pds.intercept = (request, _, pass) => setTimeout(pass, request.url.includes('putRecord') ? 400 : 0)
    const before = await mirror.site(finch, 'manual')
    sources.manual = folder(network, manual('second'))
    const deployed = finch.deploy('manual', sources.manual)
    await mirror.until('the second edition is served', async () => {
      const seen = editions()
      // The swap may fall between two reads, and then the first and the last differ.
      if (seen[0] === seen.at(-1)) assert.equal(new Set(seen).size, 1, `${seen}`)
      await sleep(1)
      return seen[0] === 'second'
    })
    await deployed
    finch.pds.intercept = null
    await mirror.equals(finch, 'manual', sources.manual)
    assert.equal((await mirror.site(finch, 'manual')).version, before.version + 1)
  })

  await t.test('a subfs record of another account, changed on its own', async () => {
    const tree = (entries) => ({ root: { type: 'directory', entries } })
    const theme = async (css) => tree([{ name: 'site.css', node: { type: 'file', blob: await finch.upload(css) } }])
    const subject = `at://${finch.did}/place.wisp.subfs/theme`
    await wren.put('place.wisp.fs', 'themed', tree([{ name: 'theme', node: { type: 'subfs', subject, flat: false } }]))
    for (const css of ['red', 'blue']) {
      await finch.put('place.wisp.subfs', 'theme', await theme(css))
      await mirror.equals(wren, 'themed', folder(network, { 'theme/site.css': css }))
    }
  })

  await t.test('a deleted site leaves', async () => {
    await wren.delete('place.wisp.fs', 'themed')
    await mirror.lacks(wren, 'themed')
  })
})

test('backfill', async (t) => {
  for (let i = 0; i < 60; i++) await finch.put(i % 2 ? 'com.example.before' : 'xyz.example.after', `r${i}`, {})
  const check = async (...targets) => {
    const mirror = new Mirror(network)
    finch.pds.requests.length = 0
    assert.match(await mirror.run('sync', ...targets), /^2 sites \(2 live\)/)
    assert.deepEqual(read(mirror.path(wren, 'blog')), read(sources.blog))
    assert.deepEqual(read(mirror.path(finch, 'manual')), read(sources.manual))
    return mirror
  }

  await t.test('the whole network, without any whole repository, and again for one request each', async () => {
    const mirror = await check()
    assert.equal(count(finch.pds, 'getRepo'), 0)
    finch.pds.requests.length = 0
    assert.match(await mirror.run('sync'), /0 updated/)
    assert.equal(finch.pds.requests.length, 1)
  })

  await t.test('named targets, from a host without getBlocks', async () => {
    finch.pds.intercept = (request, response, pass) => (request.url.includes('getBlocks') ? response.writeHead(404).end() : pass())
    await check('@Wren.test', 'https://sites.wisp.place/finch.test/manual')
    assert.equal(count(finch.pds, 'getRepo'), 1)
    finch.pds.intercept = null
  })
})

test('a deleted site goes from an archive, through an export and wispctl, to another account', async () => {
  const [backup, restored] = [new Mirror(network), new Mirror(network)]
  await backup.run('sync', 'wren.test')
  await backup.run('archive', '--to', `${network.scratch}/wren.car`)
  await wren.delete('place.wisp.fs', 'blog')

  await restored.run('import', `${network.scratch}/wren.car`)
  await restored.run('sync', 'wren.test')
  assert.equal(read(restored.path(wren, 'blog')), null)
  await restored.run('export', 'wren.test/blog', '--to', `${network.scratch}/exported`)
  await finch.deploy('again', `${network.scratch}/exported`)
  await restored.run('sync', 'finch.test/again')
  assert.deepEqual(read(restored.path(finch, 'again')), read(sources.blog))
  assert.match(await restored.run('verify'), /all sound/)
})
