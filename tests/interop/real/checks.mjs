// Steps and assertions that the tests in this folder share.
import assert from 'node:assert/strict'
import { folder } from '../support.mjs'

/** Deploys a one-page site named "blog" with wispctl, and returns its source folder. */
export async function publish(account, text) {
  const source = folder(account.network, { 'index.html': `<p>${account.handle}: ${text}</p>` })
  await account.deploy('blog', source)
  return source
}

export async function isPolled(mirror, account) {
  const status = JSON.parse(await mirror.run('status', '--json'))
  return status.polled_accounts.some(({ did }) => did === account.did)
}

/** Waits until the site is gone and `status` gives the reason. */
export async function hidden(mirror, account, reason) {
  await mirror.lacks(account, 'blog')
  await mirror.until(`status says ${reason}`, async () => (await mirror.site(account, 'blog'))?.error?.includes(reason))
}

/** The relay logs each request, including those that rainbow passes on. The first assertion shows that it does. */
export function assertNoGetRepo(network, relay) {
  for (const requests of [network.pds[0].requests.join('\n'), relay.log]) {
    assert.match(requests, /sync\.getRepoStatus/)
    assert.doesNotMatch(requests, /sync\.getRepo\b/)
  }
}
