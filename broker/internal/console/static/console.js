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
  showTicks();
  all(".finder").forEach(findRoles);
});

addEventListener("input", (event) => event.target.matches("[data-finder]") && findRoles(event.target.parentNode));

// A role that is ticked stays in view, so that the form never holds more than it shows.
function findRoles(finder) {
  const part = finder.querySelector("input").value.trim().toLowerCase();
  const boxes = all("[name=role]", finder.parentNode);
  boxes.forEach((box) => (box.parentNode.hidden = !box.checked && !box.value.toLowerCase().includes(part)));
  finder.querySelector("output").value = `${boxes.filter((box) => box.checked).length} ticked`;
  finder.hidden = false;
}

function showTicks() {
  const every = document.querySelector("[data-all]");
  if (!every) return;
  const ticked = all("input[name=machine]:checked").length;
  every.checked = ticked > 0 && ticked === all("input[name=machine]").length;
  every.indeterminate = ticked > 0 && !every.checked;
  const count = document.getElementById("ticked");
  if (count) count.textContent = `${document.querySelector("[name=all]").checked ? "All" : ticked} selected`;
}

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
  const identity = (element) => element.id || element.rel;
  const focused = region.contains(document.activeElement) && identity(document.activeElement);
  region.replaceChildren(...fresh.cloneNode(true).childNodes);
  all("input", region).forEach((box) => (box.checked = ticked.includes(box.id)));
  showTicks();
  if (focused) all("a, input", region).find((element) => identity(element) === focused)?.focus({ preventScroll: true });
}

async function keepLive(regions) {
  for (let shown = regions.map((region) => region.innerHTML); regions.length > 0; ) {
    await new Promise((wake) => setTimeout(wake, livePace));
    if (document.hidden) continue;
    const response = await fetch(document.getElementById("self").href, { headers: { "Qmesh-Live": "1" } }).catch(() => null);
    const text = response?.ok ? await response.text().catch(() => "") : "";
    const fresh = all("[data-live]", new DOMParser().parseFromString(text, "text/html"));
    const whole = fresh.length === regions.length;
    document.getElementById("stale").hidden = whole;
    if (response && response.status >= 400 && response.status < 500) return;
    if (whole) {
      regions.forEach((region, i) => refresh(region, fresh[i], shown[i]));
      shown = fresh.map((region) => region.innerHTML);
    }
  }
}

keepLive(all("[data-live]"));
all(".finder").forEach(findRoles);
addEventListener("pageshow", showTicks); // the way back restores the ticks
document.querySelector(".side [aria-current]")?.parentNode.scrollTo({ left: document.querySelector(".side [aria-current]").offsetLeft - 48 });
