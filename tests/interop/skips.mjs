// A reporter for Node's test runner. It names each skipped test as the Rust tests do, for .ci/no-skips to read.
export default async function* reportSkips(events) {
  for await (const { type, data } of events) {
    if (type !== 'test:pass' && type !== 'test:fail') continue
    // Each of these is either true or the cause. A test that is marked `todo` may fail without failing the run.
    const cause = data.skip ?? data.todo
    if (cause) yield `skipped ${data.name}: ${cause === true ? 'it is marked skip or todo' : cause}\n`
  }
}
