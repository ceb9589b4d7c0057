// A stretch of one user's events. In brief it has its start, its strongest event and its end.
const [MARGIN, FIRST_EVENTS] = data.window;

function timeline(part, user, first, strongest, last, isFull, toggled) {
  const nEvents = users.get(user).parts.find((each) => each.part === part).events;
  const [start, end] = [Math.max(first - MARGIN, 0), Math.min(last + MARGIN, nEvents - 1)];
  const held = (timelines.get(`${part} ${user}`) ?? []).filter(([position]) => position >= start && position <= end);
  const brief = held.filter(([position]) => position <= first + FIRST_EVENTS || Math.abs(position - strongest) <= MARGIN || position >= last - 1);
  const columns = [
    {title: "#", style: "number", cell: ({event}) => event[0]},
    {title: "Time", style: "short quiet", cell: ({event}) => event[1]},
    {title: "Action", style: "action", cell: ({event}) => event[2]},
    {title: "p-value", style: "number", cell: ({event}) => pText(event[3])},
    {title: "Why", style: "why", cell: ({event: [position, , , , , kind, reason, expected]}) => kind !== undefined && [
      element("span", {class: "unseen"}, position === strongest ? "Strongest flag. " : "Flagged. "),
      element("b", {}, kind), kind && ": ", reason, expected && element("div", {class: "quiet"}, `Expected: ${expected}`),
    ]},
    {title: "Verdict", cell: ({event}) => verdictButtons([eventKey(part, user, event[0])], `event ${event[0]}`)},
  ];
  const gap = (n) => n > 0 ? [element("tr", {role: "row", class: "gap"}, element("td", {role: "cell", class: "quiet", colspan: columns.length}, `${count(n, "event")} not shown`))] : [];
  const shown = isFull ? held : brief;
  const rows = shown.flatMap((event, i) => [
    ...gap(i ? event[0] - shown[i - 1][0] - 1 : 0),
    {event, style: event.length > 5 && (event[0] === strongest ? "flagged strongest" : "flagged")},
  ]);
  const n = end - start + 1;
  return element("div", {class: "timeline"},
    held.length < n && quiet(`The page holds ${count(held.length)} of these ${count(n, "event")}; the flags table has them all.`),
    brief.length < held.length && element("p", {}, element("a", {id: "full", href: toggled}, isFull ? "Show in brief" : `Show all ${count(held.length, "event")}`)),
    table("Events", columns, rows));
}
