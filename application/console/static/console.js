// Dragging the slider swaps in the page at that version. Without scripts its form does the same.
const form = document.getElementById("travel");
let loading;

form?.addEventListener("input", async () => {
  const url = `record?${new URLSearchParams(new FormData(form))}`;
  loading?.abort();
  loading = new AbortController();
  try {
    const response = await fetch(url, { signal: loading.signal });
    const page = new DOMParser().parseFromString(await response.text(), "text/html");
    for (const id of ["title", "moment", "then"]) {
      document.getElementById(id).replaceChildren(...page.getElementById(id).childNodes);
    }
    history.replaceState(null, "", url);
  } catch (error) {
    if (error.name !== "AbortError") location.assign(url);
  }
});
