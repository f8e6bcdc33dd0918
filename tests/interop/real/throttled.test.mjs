// Bluesky's relay throttles new accounts of a host that is at its quota, and drops their commits.
import assert from 'node:assert/strict'
import { afterEach, test } from 'node:test'
import { startNetwork } from 'testnet'
import { Mirror } from '../support.mjs'
import { assertNoGetRepo, hidden, isPolled, publish } from './checks.mjs'
import { follow, startRelay } from './indigo.mjs'

const network = await startNetwork({ hosts: 1 })
const relay = await startRelay(network, { quota: 0 })
follow(network, relay)
afterEach(() => assertNoGetRepo(network, relay))

async function throttled(t, name) {
  const [account, mirror] = [await network.account(name), new Mirror(network)]
  const source = await publish(account, 'first')
  await relay.reports(account, 'throttled')
  await mirror.start(t, account.handle)
  await mirror.equals(account, 'blog', source)
  await mirror.until('the account is polled', () => isPolled(mirror, account))
  return { account, mirror, source }
}

test('the PDS decides, although the relay calls every status throttled', async (t) => {
  const { account, mirror, source } = await throttled(t, 'wren')
  for (const [hide, show, reason] of [
    [account.deactivate, account.activate, 'deactivated'],
    [() => account.takeDown(), () => account.takeDown(false), 'takendown'],
  ]) {
    await hide()
    await hidden(mirror, account, reason)
    await relay.reports(account, 'throttled')
    await show()
    await mirror.equals(account, 'blog', source)
  }
  await account.destroy()
  await mirror.lacks(account, 'blog')
})

test('a takedown by the relay also hides a throttled account', async (t) => {
  const { account, mirror, source } = await throttled(t, 'finch')
  await relay.takeDown(account)
  await hidden(mirror, account, 'takendown')
  await relay.reverseTakedown(account)
  await mirror.equals(account, 'blog', source)
})

test('a throttled account is polled until the quota is raised', async (t) => {
  const { account, mirror } = await throttled(t, 'heron')
  await mirror.equals(account, 'blog', await publish(account, 'found by polling'))

  await relay.setQuota(100)
  await relay.reports(account, 'active')
  await mirror.until('the polling ends', async () => !(await isPolled(mirror, account)))
  await mirror.equals(account, 'blog', await publish(account, 'sent by the relay'))
  assert.equal(await isPolled(mirror, account), false)
})
