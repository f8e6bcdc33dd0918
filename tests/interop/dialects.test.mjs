// A wispctl site's whole life under each PDS implementation's answers, through each source at once.
import assert from 'node:assert/strict'
import { test } from 'node:test'
import { setTimeout as sleep } from 'node:timers/promises'
import { dialects, imitate, putWithPlainLinks, startJetstream, startNetwork } from 'testnet'
import { Mirror, folder, read } from './support.mjs'

const network = await startNetwork({ hosts: 1 })
const [[pds], jetstream] = [network.pds, await startJetstream(network.relay)]
const STALL_TIMEOUT_MS = 2000

/** One mirror for each source of the daemon, and one that only ever runs `sync`. */
async function startMirrors(t, account) {
  const daemons = { relay: new Mirror(network), pds: new Mirror(network), jetstream: new Mirror(network) }
  await daemons.relay.start(t, account.handle)
  await daemons.jetstream.start(t, account.handle, '--source=jetstream', `--jetstream=${jetstream}`)
  await daemons.pds.start(t, account.handle, '--source=pds', `--stall-timeout=${STALL_TIMEOUT_MS}ms`)
  return { daemons, synced: new Mirror(network) }
}

for (const dialect of ['reference', ...dialects]) {
  test(dialect, async (t) => {
    pds.intercept = null
    if (dialect !== 'reference') imitate(pds, dialect)
    pds.requests.length = 0
    const account = await network.account(`on-${dialect}`)
    const edition = (text) => folder(network, { 'index.html': `${text} on ${dialect}`, 'css/site.css': `/* ${dialect} */` })
    const [first, second] = [edition('first'), edition('second')]
    await account.deploy('blog', first)
    const { daemons, synced } = await startMirrors(t, account)

    const everyMirrorHas = async (site, source) => {
      await synced.run('sync', account.handle)
      assert.deepEqual(read(synced.path(account, site)), source && read(source))
      for (const mirror of Object.values(daemons)) await (source ? mirror.equals(account, site, source) : mirror.lacks(account, site))
    }

    await t.test('mirrors and updates', async () => {
      await everyMirrorHas('blog', first)
      await account.deploy('blog', second)
      await everyMirrorHas('blog', second)
    })

    await t.test('reads a ref that is stored as a plain map', async () => {
      const entries = [{ name: 'index.html', node: { type: 'file', blob: await account.upload(dialect) } }]
      await putWithPlainLinks(account, 'place.wisp.fs', 'plain', { root: { type: 'directory', entries } })
      await everyMirrorHas('plain', folder(network, { 'index.html': dialect }))
    })

    await t.test('stays healthy while the host is quiet', async () => {
      await sleep(STALL_TIMEOUT_MS * 1.5)
      assert.doesNotMatch(daemons.pds.log, /WARN/)
    })

    await t.test('asks once about an unchanged account', async () => {
      await daemons.pds.stop()
      const before = pds.requests.length
      await synced.run('sync', account.handle)
      assert.equal(pds.requests.length - before, 1, `${pds.requests.slice(before)}`)
      await daemons.pds.start(t, account.handle, '--source=pds')
    })

    for (const [status, hide, restore] of [
      ['deactivated', account.deactivate, account.activate],
      ['takendown', () => account.takeDown(), () => account.takeDown(false)],
    ]) {
      await t.test(`hides an account while it is ${status}`, async () => {
        await hide()
        await everyMirrorHas('blog', null)
        assert.match((await synced.site(account, 'blog')).error, new RegExp(status))
        await restore()
        await everyMirrorHas('blog', second)
      })
    }

    await t.test('hides a deleted account', async () => {
      await account.destroy()
      for (const mirror of Object.values(daemons)) await mirror.lacks(account, 'blog')
      // These two answer 500, as in an outage, and `sync` hears no event. It must then fail, and not keep quiet.
      if (['cocoon', 'rsky'].includes(dialect)) await assert.rejects(synced.run('sync', account.handle), /HTTP 500/)
      else await everyMirrorHas('blog', null)
    })

    assert.deepEqual(pds.requests.filter((url) => url.includes('.getRepo?')), [])
  })
}
