// The relay behind rainbow and collectiondir, which together can list the whole network.
import { test } from 'node:test'
import { startNetwork } from 'testnet'
import { Mirror, folder, manual, until } from '../support.mjs'
import { assertNoGetRepo, hidden, publish } from './checks.mjs'
import { follow, startRainbow, startRelay } from './indigo.mjs'

const network = await startNetwork({ hosts: 1 })
const relay = await startRelay(network)
const rainbow = await startRainbow(network, relay)
follow(network, rainbow)

test('the whole network is backfilled and followed', async (t) => {
  const [early, mirror] = [await network.account('early'), new Mirror(network)]
  const first = await publish(early, 'before the mirror started')
  await until('the account is listed', async () => {
    const { repos } = await rainbow.query('listReposByCollection', { collection: 'place.wisp.fs' })
    return repos?.some(({ did }) => did === early.did)
  })
  await mirror.start(t)
  await mirror.equals(early, 'blog', first)

  const [late, large] = [await network.account('late'), folder(network, manual('first'))]
  await late.deploy('manual', large)
  await mirror.equals(late, 'manual', large)
  const second = await publish(early, 'second')
  await mirror.equals(early, 'blog', second)

  await relay.takeDown(early)
  await hidden(mirror, early, 'takendown')
  await relay.reverseTakedown(early)
  await mirror.equals(early, 'blog', second)
  await early.deactivate()
  await hidden(mirror, early, 'deactivated')
  await early.activate()
  await mirror.equals(early, 'blog', second)
  assertNoGetRepo(network, relay)
})
