// Keeps each part of the page fresh, and says so when it cannot. The gateway writes all the HTML.

const GRACE_MS = 5000;
const GIVE_UP_MS = 20000;

// Date.now() and not performance.now(), which stands still while a phone sleeps.
const parts = [...document.querySelectorAll("[data-part]")].map((element) => ({
  element,
  every: element.dataset.every * 1000,
  askedAt: Date.now(),
  heardAt: Date.now() - performance.now(),
  waiting: false,
  failure: "",
}));
const [mainPart] = parts;
const search = document.getElementById("search");

// Changing only what differs keeps the scroll position, the selection and the open sections.
function patch(shown, fresh) {
  const [olds, news] = [[...shown.childNodes], [...fresh.childNodes]];
  olds.slice(news.length).forEach((node) => node.remove());
  news.forEach((node, index) => {
    const old = olds[index];
    if (!old) shown.append(node);
    else if (old.nodeName !== node.nodeName) old.replaceWith(node);
    else if (node.nodeType !== Node.ELEMENT_NODE) {
      if (old.data !== node.data) old.data = node.data;
    } else {
      copyAttributes(old, node);
      patch(old, node);
    }
  });
}

function copyAttributes(old, fresh) {
  for (const name of new Set([...old.getAttributeNames(), ...fresh.getAttributeNames()])) {
    const value = fresh.getAttribute(name);
    if (name === "open" || value === old.getAttribute(name)) continue;
    if (value === null) old.removeAttribute(name);
    else old.setAttribute(name, value);
  }
}

async function refresh(part) {
  const have = part.element.querySelector("[data-tag]")?.dataset.tag ?? "";
  const query = new URLSearchParams({ part: part.element.dataset.part, have });
  const askedAt = (part.askedAt = Date.now());
  part.waiting = true;
  try {
    // Spelt out, since fetch refuses a URL that inherits a password from the address bar.
    const url = `${location.origin}${location.pathname}?${query}`;
    const response = await fetch(url, { signal: AbortSignal.timeout(GIVE_UP_MS) });
    if (response.status === 200) {
      const fresh = document.createElement("template");
      fresh.innerHTML = await response.text();
      patch(part.element, fresh.content);
      filter();
    }
    part.failure = response.ok ? "" : `The gateway answers with error ${response.status}; reload the page.`;
    if (response.ok) part.heardAt = askedAt;
  } catch {
    part.failure = "Contact with the gateway is lost.";
  }
  part.waiting = false;
  showAges();
}

function isOld(part) {
  return Boolean(part.failure) || Math.abs(Date.now() - part.heardAt) > part.every + GRACE_MS;
}

function showAges() {
  for (const part of parts) part.element.classList.toggle("old", isOld(part));
  const lost = isOld(mainPart);
  const banner = document.getElementById("lost");
  const time = new Date(mainPart.heardAt).toLocaleString();
  const text = `${mainPart.failure || "Waiting for the gateway."} Nothing below is current: it is from ${time}.`;
  if (lost && banner.textContent !== text) banner.textContent = text;
  banner.hidden = !lost;
  document.body.classList.toggle("old", lost);
  document.getElementById("pulse").textContent = lost ? "Not updating" : "Updating";
}

// What nobody can see is not asked for: the link may be paid for by the byte.
function tick() {
  showAges();
  for (const part of parts) {
    const seen = !document.hidden && !part.element.closest("details:not([open])");
    if (seen && !part.waiting && Math.abs(Date.now() - part.askedAt) >= part.every) refresh(part);
  }
}

function filter() {
  if (!search) return;
  const plain = (text) => text.toLowerCase().replaceAll("_", " ");
  const words = plain(search.value).split(" ");
  const rows = [...document.querySelectorAll("#settings tbody tr")];
  for (const row of rows) row.hidden = !words.every((word) => plain(row.textContent).includes(word));
  document.getElementById("no-match").hidden = rows.some((row) => !row.hidden);
}

function readPlot(event) {
  const plot = event.target.closest?.(".plot");
  if (!plot) return;
  const box = plot.querySelector("svg").getBoundingClientRect();
  const wanted = event.type === "pointerleave" ? 100 : (100 * (event.clientX - box.left)) / box.width;
  const [x, value, when] = plot.dataset.marks
    .split(";")
    .map((mark) => mark.split(","))
    .reduce((best, mark) => (Math.abs(mark[0] - wanted) < Math.abs(best[0] - wanted) ? mark : best));
  plot.querySelector("figcaption b").textContent = value;
  plot.querySelector(".when").textContent = when;
  for (const end of ["x1", "x2"]) plot.querySelector(".cursor").setAttribute(end, `${x}%`);
}

document.addEventListener("click", (event) => {
  const section = event.target.matches(".jumps a") && document.querySelector(`details${event.target.hash}`);
  if (section) section.open = true;
});
search?.addEventListener("input", filter);
document.addEventListener("pointermove", readPlot);
document.addEventListener("pointerdown", readPlot);
document.addEventListener("pointerleave", (event) => event.pointerType === "mouse" && readPlot(event), true);
document.addEventListener("toggle", tick, true);
document.addEventListener("visibilitychange", tick);
window.addEventListener("pageshow", tick);
setInterval(tick, 500);
tick();
