// Every page works without this. It keeps lists up to date, and adds a few conveniences.
"use strict";

const livePace = 2000;
const all = (selector, root = document) => [...root.querySelectorAll(selector)];

// Another tab may have been given a newer token since this page was loaded.
addEventListener("submit", (event) => {
  const token = document.cookie.match(/(?:^|; )__Host-qmesh_csrf=([^;]+)/);
  const field = event.target.elements.csrf_token;
  if (token && field) field.value = token[1];
});

addEventListener("change", (event) => {
  if (event.target.matches("[data-all]")) all("input[name=machine]").forEach((box) => (box.checked = event.target.checked));
});

addEventListener("click", async (event) => {
  all("details[open]").forEach((menu) => menu.contains(event.target) || (menu.open = false));
  const source = event.target.dataset.copy;
  if (source) {
    await navigator.clipboard.writeText(document.getElementById(source).textContent);
    event.target.textContent = "Copied";
  }
});

addEventListener("keydown", (event) => {
  const menu = document.querySelector("details[open]");
  if (event.key === "Escape" && menu) {
    menu.open = false;
    menu.querySelector("summary").focus();
  }
  const search = document.querySelector("input[type=search]");
  if (event.key === "/" && search && !event.target.matches("input, textarea, select")) {
    event.preventDefault();
    search.focus();
  }
});

// A region is replaced only if it has changed, and then keeps its ticks and its focus.
function refresh(region, fresh, shown) {
  if (fresh.innerHTML === shown) return;
  const ticked = all("input:checked", region).map((box) => box.id);
  const focused = region.contains(document.activeElement) && document.activeElement.id;
  region.replaceChildren(...fresh.cloneNode(true).childNodes);
  all("input", region).forEach((box) => (box.checked = ticked.includes(box.id)));
  if (focused) document.getElementById(focused)?.focus({ preventScroll: true });
}

async function keepLive(region) {
  for (let shown = region.innerHTML; ; ) {
    await new Promise((wake) => setTimeout(wake, livePace));
    if (document.hidden) continue;
    const response = await fetch(location.href, { headers: { "Qmesh-Live": "1" } }).catch(() => null);
    const page = response?.ok && new DOMParser().parseFromString(await response.text(), "text/html");
    const fresh = page && page.querySelector("[data-live]");
    document.getElementById("stale").hidden = Boolean(fresh);
    if (response && response.status >= 400 && response.status < 500) return;
    if (fresh) {
      refresh(region, fresh, shown);
      shown = fresh.innerHTML;
    }
  }
}

all("[data-live]").forEach(keepLive);
document.querySelector(".side [aria-current]")?.parentNode.scrollTo({ left: document.querySelector(".side [aria-current]").offsetLeft - 48 });
