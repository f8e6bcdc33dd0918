// A stand-in Jetstream. It passes on a relay's events as JSON, in the current protocol and with the relay's numbers.
import { once } from 'node:events'
import { decodeAll } from '@atproto/lex-cbor'
import { WebSocket, WebSocketServer } from 'ws'

const METHOD = 'network.bsky.jetstream.subscribeEvents'

function payloads(frame, collections) {
  const [{ t: type }, body] = decodeAll(new Uint8Array(frame))
  const common = { $type: METHOD + type, seq: body.seq, did: body.repo ?? body.did, time: body.time }
  if (type === '#account' || type === '#identity') return [{ ...common, [type.slice(1)]: body }]
  const changes = (body.ops ?? []).map(({ action, path }) => {
    const [collection, rkey] = path.split('/')
    return { ...common, rev: body.rev, operation: action, collection, rkey }
  })
  return changes.filter(({ collection }) => collections.includes(collection))
}

/** Returns its URL. */
export async function startJetstream(relay) {
  const server = new WebSocketServer({ host: '127.0.0.1', port: 0, path: `/xrpc/${METHOD}` })
  server.on('connection', (client, request) => {
    const query = new URL(request.url, relay.httpUrl).searchParams
    const upstream = new WebSocket(`${relay.url}/xrpc/com.atproto.sync.subscribeRepos?cursor=${query.get('cursor') ?? relay.seq}`)
    upstream.on('error', () => client.terminate()).on('message', (frame) => {
      for (const payload of payloads(frame, query.getAll('collections'))) client.send(JSON.stringify({ $type: 'message', payload }))
    })
    client.on('error', () => {}).on('close', () => upstream.terminate())
  })
  await once(server, 'listening')
  return `ws://127.0.0.1:${server.address().port}`
}
