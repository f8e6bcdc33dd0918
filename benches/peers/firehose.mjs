// @atproto/sync, filtering on the wisp collections as wisp.place's host does.
// Usage: firehose.mjs PLC_URL RELAY_URL. Prints a line for each wisp commit that it has verified.
import { IdResolver } from '@atproto/identity'
import { Firehose } from '@atproto/sync'

const [plcUrl, service] = process.argv.slice(2)
new Firehose({
  service,
  idResolver: new IdResolver({ plcUrl, fetch }),
  filterCollections: ['place.wisp.fs', 'place.wisp.subfs', 'place.wisp.settings'],
  // Each would be a DID lookup, which the mirror does not make for an unknown account either.
  excludeIdentity: true,
  handleEvent: (event) => event.collection === 'place.wisp.fs' && console.log('arrived'),
  onError: (error) => {
    console.error(error.cause ?? error)
    process.exit(1)
  },
}).start()
