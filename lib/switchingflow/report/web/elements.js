// Users' text enters the page only as text nodes and attribute values, and a file only through csvField.
const data = JSON.parse(document.getElementById("data").textContent);
const all = (selector, root = document) => [...root.querySelectorAll(selector)];
const count = (n, noun) => n.toLocaleString("en") + (noun ? ` ${noun}${n === 1 ? "" : "s"}` : "");
const pText = (p) => (p >= 0.001 ? p.toFixed(3) : p.toExponential(1));

function element(tag, attributes, ...children) {
  const made = document.createElement(tag);
  for (const [name, value] of Object.entries(attributes)) {
    if (typeof value === "function") made.addEventListener(name, value);
    else if (value !== undefined && value !== false) made.setAttribute(name, value);
  }
  for (const child of children.flat(Infinity)) if (child || child === 0) made.append(child);
  return made;
}

const quiet = (...text) => element("p", {class: "quiet"}, text);
const heading = (text) => element("h2", {tabindex: -1}, text);

// Each view has an address: its name, and its settings as a query.
function address(view, settings = {}) {
  const query = new URLSearchParams(Object.entries(settings).filter(([, value]) => value)).toString();
  return `#/${view}${query && "?" + query}`;
}

const link = (view, settings, ...text) => element("a", {href: address(view, settings)}, text);
const userLink = (user) => (user === null ? "many users" : link("user", {id: user}, user));

// Two rows of bars with their own scales, since flags are a small share of the events.
function chart(series) {
  const labels = series.labels, end = series.end ?? labels.at(-1);
  const rows = ["events", "flags"].map((name) => {
    const most = Math.max(...series[name]), total = series[name].reduce((sum, n) => sum + n, 0);
    const bars = series[name].map((n, i) => element("div", {
      title: `${labels[i]}: ${count(n)} ${name}`, style: `height: ${n ? Math.max(100 * n / most, 4) : 0}%`,
    }));
    const told = `${count(total)} ${name} from ${labels[0]} to ${end}`;
    return [
      element("div", {class: "quiet"}, `${count(total)} ${name}, up to ${count(most)} in ${/^\d/.test(series.unit) ? "" : "one "}${series.unit}`),
      element("div", {class: `bars ${name}`, role: "img", "aria-label": told}, bars),
    ];
  });
  const ticks = new Set([labels[0], ...(labels.length > 4 ? [labels[labels.length >> 1]] : []), end]);
  const figures = element("details", {toggle: () => figures.children.length === 1 && figures.append(element("ul", {},
    labels.map((label, i) => series.events[i] > 0 && element("li", {}, `${label}: ${count(series.events[i], "event")}, ${count(series.flags[i], "flag")}`)),
  ))}, element("summary", {}, "The chart's figures"));
  return element("div", {class: "chart"}, rows, element("div", {class: "quiet ticks"}, [...ticks].map((each) => element("span", {}, each))), figures);
}
