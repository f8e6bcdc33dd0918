// Starts Bluesky's own servers, from bluesky-social/indigo, in front of a test network's PDS.
import assert from 'node:assert/strict'
import { spawn } from 'node:child_process'
import { once } from 'node:events'
import { mkdtempSync } from 'node:fs'
import { DatabaseSync } from 'node:sqlite'
import { freePort } from 'testnet'
import { until } from '../support.mjs'

const PASSWORD = 'testnet'
const freeAddress = async () => `127.0.0.1:${await freePort()}`

class Server {
  log = ''

  /** The server keeps its files in a folder of its own, and lives until the process exits. */
  static async create(network, name) {
    const [address, directory] = [await freeAddress(), mkdtempSync(`${network.scratch}/${name}-`)]
    const server = Object.assign(new this(), { name, address, directory, url: `http://${address}` })
    process.prependListener('exit', () => server.child?.kill('SIGKILL'))
    return server
  }

  /** The environment is empty, since its variables could name other hosts. */
  async start(args = this.args) {
    this.args = args
    const command = [...args, '--metrics-listen', await freeAddress()]
    this.child = spawn(`${process.env.INDIGO_BIN}/${this.name}`, command, { cwd: this.directory, env: {} })
    for (const output of [this.child.stdout, this.child.stderr]) output.on('data', (text) => (this.log += text))
    await until(`${this.name} is up`, () => {
      assert.equal(this.child.exitCode, null, this.log)
      return fetch(`${this.url}/_health`).then((response) => response.ok, () => false)
    })
  }

  async stop() {
    this.child.kill('SIGTERM')
    await once(this.child, 'exit')
  }

  /** GETs com.atproto.sync.METHOD. */
  async query(method, parameters) {
    return (await fetch(`${this.url}/xrpc/com.atproto.sync.${method}?${new URLSearchParams(parameters)}`)).json()
  }
}

class Relay extends Server {
  async admin(route, input) {
    const response = await fetch(`${this.url}/admin/${route}`, {
      method: input ? 'POST' : 'GET',
      headers: { authorization: `Basic ${btoa(`admin:${PASSWORD}`)}`, 'content-type': 'application/json' },
      ...(input && { body: JSON.stringify(input) }),
    })
    const text = await response.text()
    assert.ok(response.ok, `${route}: ${response.status} ${text}`)
    return JSON.parse(text)
  }

  takeDown = ({ did }) => this.admin('repo/takeDown', { did })
  reverseTakedown = ({ did }) => this.admin('repo/reverseTakedown', { did })
  setQuota = (accounts) => this.admin('pds/changeLimits', { host: this.host, repo_limit: accounts })

  reports({ did }, expected) {
    return until(`the relay reports ${expected}`, async () => {
      const { active, status } = await this.query('getRepoStatus', { did })
      return (active ? 'active' : status) === expected
    })
  }
}

/** Starts a relay that follows the network's first PDS and accepts `quota` accounts from it. */
export async function startRelay(network, { quota = 100 } = {}) {
  const relay = await Relay.create(network, 'relay')
  relay.host = new URL(network.pds[0].url).host
  const options = ['--bind', relay.address, '--db-url', 'sqlite://relay.sqlite', '--ident-cache-size', '1000']
  await relay.start(['--plc-host', network.plcUrl, '--admin-password', PASSWORD, '--log-level', 'debug', 'serve', ...options])

  // The relay follows a host on localhost, but `requestCrawl` can only check one at a public address.
  // So the host is entered in the database that the first start has created.
  await relay.stop()
  const database = new DatabaseSync(`${relay.directory}/relay.sqlite`)
  database.prepare('INSERT INTO host (hostname, no_ssl, account_limit) VALUES (?, true, ?)').run(relay.host, quota)
  database.close()
  await relay.start()
  await until('the relay follows the PDS', () => relay.log.includes('event subscription response'))
  return relay
}

/** Starts the fan-out server in front of `relay`, with collectiondir to answer `listReposByCollection`. */
export async function startRainbow(network, relay) {
  const [index, rainbow] = [await Server.create(network, 'collectiondir'), await Server.create(network, 'rainbow')]
  await index.start(['serve', '--api-listen', index.address, '--upstream', relay.url, '--pebble', 'all', '--dau-directory', '.'])
  await rainbow.start(['--api-listen', rainbow.address, '--upstream-host', relay.url, '--collectiondir-host', index.url])
  await until('both follow the relay', async () => (await relay.admin('consumers/list')).length === 2)
  return rainbow
}

/** Makes mirrors that are created from now on follow `server` in place of the stand-in relay. */
export function follow(network, server) {
  network.flags[network.flags.indexOf('--relay') + 1] = `ws://${server.address}`
}
