// Filters as the visitor types. Without this, the form does the same on Enter.
const input = document.querySelector('input')
input.addEventListener('input', async () => {
  const asked = input.value
  const url = `/?q=${encodeURIComponent(asked)}`
  const page = new DOMParser().parseFromString(await (await fetch(url)).text(), 'text/html')
  if (asked !== input.value) return
  document.querySelector('main').replaceWith(page.querySelector('main'))
  history.replaceState(null, '', url)
})
