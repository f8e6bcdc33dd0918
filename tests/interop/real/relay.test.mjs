// Bluesky's relay on its own, as a self-hoster runs it.
import assert from 'node:assert/strict'
import { afterEach, test } from 'node:test'
import { startNetwork } from 'testnet'
import { Mirror } from '../support.mjs'
import { assertNoGetRepo, hidden, isPolled, publish } from './checks.mjs'
import { follow, startRelay } from './indigo.mjs'

const network = await startNetwork({ hosts: 1 })
const relay = await startRelay(network)
follow(network, relay)
afterEach(() => assertNoGetRepo(network, relay))

async function mirrored(t, name) {
  const [account, mirror] = [await network.account(name), new Mirror(network)]
  const source = await publish(account, 'first')
  await mirror.start(t, account.handle)
  await mirror.equals(account, 'blog', source)
  return { account, mirror, source }
}

test('updates and the statuses of the PDS come through the relay', async (t) => {
  const { account, mirror } = await mirrored(t, 'wren')
  const second = await publish(account, 'second')
  await mirror.equals(account, 'blog', second)
  assert.equal(await isPolled(mirror, account), false)

  for (const [hide, show, reason] of [
    [account.deactivate, account.activate, 'deactivated'],
    [() => account.takeDown(), () => account.takeDown(false), 'takendown'],
  ]) {
    await hide()
    await hidden(mirror, account, reason)
    await show()
    await mirror.equals(account, 'blog', second)
  }
  await account.destroy()
  await mirror.lacks(account, 'blog')
})

test('a takedown by the relay hides the site, and lifting it brings the commits that were dropped', async (t) => {
  const { account, mirror } = await mirrored(t, 'finch')
  await relay.takeDown(account)
  await hidden(mirror, account, 'takendown')
  const second = await publish(account, 'during the takedown')

  // The PDS still serves the account, but that must not bring the site back.
  await mirror.stop()
  await mirror.run('sync', account.handle)
  await hidden(mirror, account, 'takendown')

  await mirror.start(t, account.handle)
  await relay.reverseTakedown(account)
  await mirror.equals(account, 'blog', second)
})

test('a takedown from before the first start is found', async (t) => {
  const [account, mirror] = [await network.account('heron'), new Mirror(network)]
  const source = await publish(account, 'first')
  await relay.takeDown(account)
  await mirror.start(t, account.handle)
  await mirror.until('status names the takedown', async () => /takendown/.test(await mirror.run('status')))
  await mirror.lacks(account, 'blog')
  await relay.reverseTakedown(account)
  await mirror.equals(account, 'blog', source)
})

test('a site stays hidden if its account was deactivated during the takedown', async (t) => {
  const { account, mirror } = await mirrored(t, 'stork')
  await relay.takeDown(account)
  await hidden(mirror, account, 'takendown')
  await mirror.stop()
  await account.deactivate()
  await relay.reverseTakedown(account)
  await relay.reports(account, 'deactivated')

  // A slow PDS lets the relay's answer arrive first.
  account.pds.intercept = (_request, _response, pass) => setTimeout(pass, 1000)
  t.after(() => {
    account.pds.intercept = null
  })
  await mirror.start(t, account.handle)
  await hidden(mirror, account, 'deactivated')
  assert.doesNotMatch(mirror.log, /renewed|published/)
})

test('the mirror resumes after its own restart and after that of the relay', async (t) => {
  const { account, mirror } = await mirrored(t, 'crane')
  await mirror.equals(account, 'blog', await publish(account, 'second'))
  await mirror.stop()
  const third = await publish(account, 'while the mirror was down')
  await mirror.start(t, account.handle)
  assert.match(mirror.log, /cursor=\d+/)
  await mirror.equals(account, 'blog', third)

  await relay.stop()
  const fourth = await publish(account, 'while the relay was down')
  await relay.start()
  await mirror.equals(account, 'blog', fourth)
})
