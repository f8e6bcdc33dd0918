// The binary under test, and source folders to compare its output with.
import assert from 'node:assert/strict'
import { execFile, spawn } from 'node:child_process'
import { once } from 'node:events'
import { existsSync, mkdirSync, mkdtempSync, readFileSync, readdirSync, writeFileSync } from 'node:fs'
import { dirname, join, relative } from 'node:path'
import { setTimeout as sleep } from 'node:timers/promises'
import { isDeepStrictEqual, promisify } from 'node:util'

const PATIENCE_MS = 40_000

export async function until(what, holds) {
  const deadline = Date.now() + PATIENCE_MS
  while (!(await holds())) {
    assert.ok(Date.now() < deadline, `waited in vain until ${what}`)
    await sleep(20)
  }
}

/** Writes `files`, a map from path to content, into a new folder. */
export function folder(network, files) {
  const root = mkdtempSync(`${network.scratch}/source-`)
  for (const [path, content] of Object.entries(files)) {
    mkdirSync(dirname(join(root, path)), { recursive: true })
    writeFileSync(join(root, path), content)
  }
  return root
}

/** Null if the folder is not there. */
export function read(root) {
  try {
    const files = readdirSync(root, { recursive: true, withFileTypes: true }).filter((entry) => !entry.isDirectory())
    const paths = files.map((entry) => join(entry.parentPath, entry.name))
    return Object.fromEntries(paths.map((path) => [relative(root, path), readFileSync(path)]))
  } catch (error) {
    if (error.code === 'ENOENT') return null
    throw error
  }
}

/**
 * Enough pages for wispctl to write nested subfs records. Editions share no page: wispctl fails
 * when an unchanged file moves to a later record, since the PDS has dropped its blob by then.
 */
export function manual(edition) {
  const page = (i) => [`${i < 450 ? 'api' : 'guide'}/page-${i}.html`, `<p>Page ${i}, ${edition} edition</p>`]
  return { 'index.html': `<h1>${edition}</h1>`, ...Object.fromEntries(Array.from({ length: 600 }, (_, i) => page(i))) }
}

export class Mirror {
  constructor(network) {
    this.network = network
    this.data = mkdtempSync(`${network.scratch}/mirror-`)
    this.flags = [...network.flags, '--data-dir', this.data]
  }

  async run(...args) {
    return (await promisify(execFile)(process.env.WISP_MIRROR, [...args, ...this.flags])).stdout
  }

  /** Starts the daemon for the length of the test `t`, which fails unless it then stops cleanly. */
  start(t, ...args) {
    const daemon = spawn(process.env.WISP_MIRROR, ['run', ...args, ...this.flags], { stdio: ['ignore', 'ignore', 'pipe'] })
    const exit = once(daemon, 'exit')
    this.log = ''
    daemon.stderr.on('data', (text) => (this.log += text))
    this.stop = async () => {
      daemon.kill('SIGTERM')
      assert.deepEqual(await exit, [0, null], this.log)
    }
    t.after(this.stop)
    return until('the daemon is connected', () => this.log.includes('following'))
  }

  path(account, site) {
    return join(this.data, 'sites', account.did, site)
  }

  equals(account, site, source) {
    const expected = read(source)
    return this.until(`${site} equals its source`, () => isDeepStrictEqual(read(this.path(account, site)), expected))
  }

  lacks(account, site) {
    return this.until(`${site} is gone`, () => !existsSync(this.path(account, site)))
  }

  async until(what, holds) {
    await until(what, holds).catch(async (error) => assert.fail(`${error.message}\n${this.log}\n${await this.run('status')}`))
  }

  async site(account, rkey) {
    const { sites } = JSON.parse(await this.run('status', '--json'))
    return sites.find((site) => site.did === account.did && site.rkey === rkey)
  }
}
