// An off-site backup of what the real wispctl publishes, from the daemon to a mirror that replaces it.
import assert from 'node:assert/strict'
import { join } from 'node:path'
import { test } from 'node:test'
import { startNetwork } from 'testnet'
import { Mirror, folder, manual, read } from './support.mjs'

const network = await startNetwork({ hosts: 1 })

async function isBackedUp(mirror) {
  const { backups } = JSON.parse(await mirror.run('status', '--json'))
  return backups[0].behind_since === null && backups[0].error === null
}

test('a restored mirror has the history and the pin, and goes on with the same backup', async (t) => {
  const wren = await network.account('wren')
  const disk = join(folder(network, {}), 'backup')
  const first = folder(network, manual('first'))
  const second = folder(network, { 'index.html': 'second' })
  const third = folder(network, { 'index.html': 'third' })

  const old = new Mirror(network)
  await old.start(t, 'wren.test', '--backup', disk)
  for (const source of [first, second]) {
    await wren.deploy('docs', source)
    await old.equals(wren, 'docs', source)
  }
  await old.run('pin', 'wren.test/docs', '--version=1')
  await old.until('the backup is up to date', () => isBackedUp(old))
  await old.stop()

  const restored = new Mirror(network)
  assert.match(await restored.run('verify', disk), /1 site, 2 versions .*: all sound/)
  assert.match(await restored.run('restore', disk), /followed .*wren\.test/)
  assert.deepEqual(read(restored.path(wren, 'docs')), read(first))
  assert.equal(await restored.run('history', 'wren.test/docs', '--json'), await old.run('history', 'wren.test/docs', '--json'))

  await restored.run('backup', disk, '--take-over')
  await wren.deploy('docs', third)
  await restored.run('sync', 'wren.test', '--backup', disk)
  assert.match(await restored.run('verify', disk), /1 site, 3 versions .*: all sound/)
})
