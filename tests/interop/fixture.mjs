// Writes the data directory that tests/it/upgrades.rs expects, as the binary under test stores it.
//   WISP_MIRROR=target/debug/wisp-mirror tests/interop/testnet/testnet tests/interop/fixture.mjs tests/fixtures/schema-N.tar.gz
import { execFileSync } from 'node:child_process'
import { startNetwork } from 'testnet'
import { Mirror, folder } from './support.mjs'

const network = await startNetwork({ hosts: 1 })
const [wren, finch, mirror] = [await network.account('wren'), await network.account('finch'), new Mirror(network)]
const tree = (name, node) => ({ root: { type: 'directory', entries: [{ name, node }] } })

await finch.put('place.wisp.subfs', 'theme', tree('site.css', { type: 'file', blob: await finch.upload('red') }))
await wren.put('place.wisp.fs', 'themed', tree('theme', { type: 'subfs', subject: `at://${finch.did}/place.wisp.subfs/theme`, flat: false }))
await wren.deploy('blog', folder(network, { 'index.html': 'first', 'old.txt': 'old' }))
await wren.deploy('gone', folder(network, { 'index.html': 'deleted since' }))
await mirror.run('sync', 'wren.test')
await wren.deploy('blog', folder(network, { 'index.html': 'second', 'docs/page.html': 'page' }), '--spa')
await wren.delete('place.wisp.fs', 'gone')
await mirror.run('sync', 'wren.test')

execFileSync('tar', ['--create', '--gzip', '--owner=0', '--group=0', '--file', process.argv[2], '--directory', mirror.data, '.'])
process.exit(0)
