// Fetch the page again every few seconds, and say so loudly when that fails.
const refreshMs = 1000 * Number(document.body.dataset.refreshS);

async function refresh() {
  let isLost = false;
  try {
    const response = await fetch(location.href, { signal: AbortSignal.timeout(15000) });
    if (!response.ok) throw new Error(response.statusText);
    const fresh = new DOMParser().parseFromString(await response.text(), "text/html").getElementById("page");
    for (const details of document.querySelectorAll("details[open]")) {
      fresh.querySelector(`#${details.id}`)?.setAttribute("open", "");
    }
    document.getElementById("page").replaceWith(fresh);
  } catch {
    isLost = true;
    document.getElementById("page").classList.add("old");
  }
  document.getElementById("lost").hidden = !isLost;
  setTimeout(refresh, refreshMs);
}

setTimeout(refresh, refreshMs);
