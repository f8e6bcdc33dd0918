// An account's life on the reference PDS, and a relay that loses events.
import assert from 'node:assert/strict'
import { existsSync } from 'node:fs'
import { test } from 'node:test'
import { startNetwork } from 'testnet'
import { Mirror, folder } from './support.mjs'

const network = await startNetwork({ hosts: 1 })
const page = (html) => folder(network, { 'index.html': html })

async function mirrored(t, name) {
  const [account, mirror, source] = [await network.account(name), new Mirror(network), page(name)]
  await account.deploy('blog', source)
  await mirror.start(t)
  await mirror.equals(account, 'blog', source)
  return { account, mirror, source }
}

test('deactivation, takedown, renaming and deletion', async (t) => {
  const { account, mirror, source } = await mirrored(t, 'wren')
  for (const [hide, show, reason] of [
    [account.deactivate, account.activate, /deactivated/],
    [() => account.takeDown(), () => account.takeDown(false), /takendown/],
  ]) {
    await hide()
    await mirror.lacks(account, 'blog')
    assert.match((await mirror.site(account, 'blog')).error, reason)
    await show()
    await mirror.equals(account, 'blog', source)
  }

  await account.rename('robin')
  const isLinked = (handle) => existsSync(`${mirror.data}/handles/${handle}/blog`)
  await mirror.until('the link follows the handle', () => isLinked('robin.test') && !isLinked('wren.test'))
  await account.destroy()
  await mirror.lacks(account, 'blog')
})

test('a lost commit is noticed at the next one, in any collection', async (t) => {
  const { account, mirror } = await mirrored(t, 'finch')
  network.relay.rewrite = (_, body) => (body.ops?.[0]?.path.startsWith('place.wisp.') ? null : body)
  const second = page('second')
  await account.deploy('blog', second)
  await account.put('com.example.like', 'one', {})
  await mirror.equals(account, 'blog', second)
  network.relay.rewrite = (_, body) => body
})

test('a gap that the relay keeps quiet about is reconciled', async (t) => {
  const { account, mirror } = await mirrored(t, 'heron')
  network.relay.stall()
  const [newcomer, source] = [await network.account('newcomer'), page('new')]
  await newcomer.deploy('nest', source)
  await account.delete('place.wisp.fs', 'blog')
  network.relay.forget()
  network.relay.disconnectAll()
  await mirror.equals(newcomer, 'nest', source)
  await mirror.lacks(account, 'blog')
})

test('a blob that the host has lost is named, and the last good version stays', async (t) => {
  const { account, mirror, source } = await mirrored(t, 'stork')
  account.pds.intercept = (request, _, pass) => {
    request.url = request.url.replace(/(getBlob.*cid=)\w+/, '$1bafkreihdwdcefgh4dqkjv67uzcmw7ojee6xedzdetojuzjevtenxquvyku')
    pass()
  }
  t.after(() => {
    account.pds.intercept = null
  })
  // Content that no other account has published, so the mirror must ask this host for it.
  const second = page('only the stork has this')
  await account.deploy('blog', second)
  await mirror.until('the cause is named', async () => /is missing from/.test((await mirror.site(account, 'blog')).error))
  await mirror.equals(account, 'blog', source)
  account.pds.intercept = null
  await mirror.equals(account, 'blog', second)
})

test('--source pds follows the reference PDS itself, through silence and a restart', async (t) => {
  const [account, mirror] = [await network.account('crane'), new Mirror(network)]
  const options = ['crane.test', '--source', 'pds', '--stall-timeout', '1s']
  await mirror.start(t, ...options)
  // Each deploy takes longer than the stall timeout, and the host is silent for most of it.
  for (const html of ['first', 'second', 'third']) {
    const source = page(html)
    await account.deploy('blog', source)
    await mirror.equals(account, 'blog', source)
  }
  await account.deactivate()
  await mirror.lacks(account, 'blog')
  assert.doesNotMatch(mirror.log, /reconnecting/)
  assert.equal(network.relay.subscribers, 0)

  await mirror.stop()
  await account.activate()
  const last = page('while it was down')
  await account.deploy('blog', last)
  await mirror.start(t, ...options)
  assert.match(mirror.log, /cursor=\d+/)
  await mirror.equals(account, 'blog', last)
})
