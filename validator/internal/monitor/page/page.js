"use strict";

// Everything from the node goes into the page as text nodes, never as markup.
function el(tag, className, ...children) {
  const node = document.createElement(tag);
  if (className) node.className = className;
  node.append(...children.filter((child) => child !== "" && child != null));
  return node;
}

// fill leaves unchanged content alone, so that text stays selected across updates.
function fill(id, ...children) {
  const target = document.getElementById(id);
  const next = target.cloneNode();
  next.append(...children);
  if (!target.isEqualNode(next)) target.replaceChildren(...next.childNodes);
}

const number = (n) => n.toLocaleString("en-US");
const words = (name) => name.replaceAll("_", " ");
const join = (...parts) => parts.filter(Boolean).join(" · ");
const shortVersion = (version) => version.replace(/^v.*\d{14}-([0-9a-f]{7})[0-9a-f]{5}/, "$1");
const title = (left, right) => el("div", "title", left, right);

function duration(seconds) {
  if (seconds < 0.00095) return "<1 ms";
  if (seconds < 1) return `${Math.round(seconds * 1000)} ms`;
  if (seconds < 60) return `${+seconds.toFixed(seconds < 10 ? 1 : 0)} s`;
  if (seconds < 7200) return `${Math.round(seconds / 60)} min`;
  return seconds < 172800 ? `${Math.round(seconds / 3600)} h` : `${Math.round(seconds / 86400)} days`;
}

function condition(operator) {
  if (operator.other_cluster) return ["fail", "other cluster"];
  if (!operator.linked) return ["fail", "unreachable"];
  if (operator.bad_shares) return ["warn", "bad shares"];
  return operator.problem ? ["warn", "in trouble"] : ["ok", "working"];
}

function showVerdict(s) {
  const n = s.operators.length;
  const working = s.cluster.needed + s.spare;
  document.title = `${s.headline} · dvnode`;
  document.getElementById("verdict").className = s.level;
  fill("headline", s.headline);
  fill("working", `${working}/${n}`);
  fill("summary", `${working} of ${n} operators are working, and it takes ${s.cluster.needed}.`, s.findings.length ? "" : " Nothing needs your attention.");
  fill("ring", ...s.operators.map((operator, i) => {
    const arc = document.createElementNS("http://www.w3.org/2000/svg", "circle");
    const gap = Math.min(0.4, n * 0.022);
    const shape = { cx: 50, cy: 50, r: 44, pathLength: n, class: condition(operator)[0], "stroke-dasharray": `${1 - gap} ${n}`, "stroke-dashoffset": -i - gap / 2 };
    for (const [name, value] of Object.entries(shape)) arc.setAttribute(name, value);
    return arc;
  }));
  fill("findings", ...s.findings.map((finding) => el("li", finding.level, finding.text, el("small", "", finding.remedy))));
}

function showOperators(s) {
  fill("operators", ...s.operators.map((operator) => {
    const [tone, state] = condition(operator);
    const self = operator.number === s.self;
    const offset = operator.clock_offset_seconds;
    const clockOff = s.findings.some((finding) => finding.key === `operator/${operator.number}/clock`);
    const figure = (name, value, className) => el("div", "", el("dt", "", name), el("dd", className, value));
    return el("li", tone === "ok" && clockOff ? "warn" : tone,
      title(el("b", "", operator.name), el("span", "state", tone === "ok" && clockOff ? "clock off" : state)),
      el("small", "", join(`#${operator.number}`, self ? "this node" : operator.route, shortVersion(operator.version))),
      el("dl", "",
        figure("round trip", operator.round_trip_seconds ? duration(operator.round_trip_seconds) : "–"),
        figure("clock", offset == null || self ? "–" : (offset <= -0.001 ? "−" : offset >= 0.001 ? "+" : "") + duration(Math.abs(offset)), clockOff && "warn"),
        figure("signing", operator.signing_ratio == null ? "–" : `${Math.round(operator.signing_ratio * 100)} %`)));
  }));
}

function showBeacons(s) {
  const states = { ok: "synced", el_offline: "no execution client" };
  const anyUsable = s.beacons.some((beacon) => beacon.state === "ok");
  fill("beacons", ...s.beacons.map((beacon) => el("li", beacon.state === "ok" ? "ok" : anyUsable ? "warn" : "fail",
    title(el("b", "", beacon.name), el("span", "state", states[beacon.state] ?? words(beacon.state))),
    el("small", "", beacon.version),
    el("small", "", beacon.state === "unreachable" ? "" : join(`head ${number(beacon.head_slot)}`, duration(beacon.latency_seconds))))));
}

function showValidators(s) {
  const { total, by_status: counts, balance_gwei: gwei } = s.validators;
  const { fee_recipient: recipient, gas_limit: gasLimit, overridden } = s.settings;
  const names = { active_ongoing: "active", unknown: "not on the chain" };
  fill("validators",
    title(el("span", "figure", number(total)), el("span", "", `${(gwei / 1e9).toLocaleString("en-US", { maximumFractionDigits: 4 })} ETH`)),
    el("ul", "rows", ...Object.entries(counts ?? {}).map(([name, count]) => el("li", "", title(el("span", "none", names[name] ?? words(name)), number(count))))),
    el("small", "", join(`fees to ${recipient}`, `gas limit ${number(gasLimit)}`, overridden && `${number(overridden)} with their own`)));
}

function showApprovals(s) {
  document.getElementById("under-way").hidden = !s.approvals?.length;
  fill("approvals", ...(s.approvals ?? []).map((line) => el("li", "", line)));
}

function showProposals(s) {
  const rows = s.proposals.slice(0, 3).map((proposal) => {
    const wait = (Date.parse(proposal.time) - Date.parse(s.time)) / 1000;
    return el("li", "", title(
      el("span", "", `slot ${number(proposal.slot)} `, el("span", "none", `validator ${proposal.validator_index}`)),
      el("b", "", wait <= 0 ? "now" : `in ${duration(Math.ceil(wait))}`)));
  });
  if (s.proposals.length > rows.length) rows.push(el("li", "none", `and ${s.proposals.length - rows.length} more`));
  fill("proposals", ...(rows.length ? rows : [el("li", "none", "None is scheduled.")]));
}

const failed = (duty) => duty.outcome === "missed" || duty.not_included > 0;
const lostAll = (duty) => failed(duty) && duty.lost + duty.not_included >= duty.due;

function describe(duty) {
  const what = `${words(duty.kind)}${duty.due > 1 ? ` × ${number(duty.due)}` : ""}`;
  if (failed(duty)) return `${what}: ${lostAll(duty) ? "" : `${number(duty.lost + duty.not_included)} `}missed, ${duty.cause}`;
  return join(what, duration(duty.finished_seconds), duty.path, duty.included > 0 && "included", duty.cause && `not published here: ${duty.cause}`);
}

// A bar is as high as the slot's most urgent duty was late: aggregates wait for their turn by design.
function latency(duties) {
  const urgent = ["attestation", "block", "sync_message"].map((kind) => duties.find((duty) => duty.kind === kind && duty.outcome !== "missed"));
  return urgent.find(Boolean)?.finished_seconds ?? 0;
}

let chosenSlot = null;

function showSlots(s) {
  const count = innerWidth > 760 ? 64 : 32;
  const last = Math.max(s.chain?.slot ?? 0, count - 1);
  const first = last - count + 1;
  const slots = new Map(s.slots.filter((slot) => slot.slot >= first).map((slot) => [slot.slot, slot.duties]));
  const longest = Math.max(0, ...[...slots.values()].map(latency));
  const top = [0.1, 0.2, 0.3, 0.5, 1, 2, 4, 6, 12].find((step) => step >= longest) ?? longest;

  const chart = document.getElementById("slots");
  if (chart.children.length !== count) fill("slots", ...Array.from({ length: count }, () => el("button", "", el("i"))));
  [...chart.children].forEach((bar, i) => {
    const duties = slots.get(first + i) ?? [];
    const tone = duties.some(lostAll) ? "fail" : duties.some(failed) ? "warn" : duties.length ? "ok" : "";
    bar.className = tone + (duties.some((duty) => duty.kind === "block") ? " block" : "");
    bar.value = first + i;
    bar.disabled = !duties.length;
    bar.ariaPressed = first + i === chosenSlot;
    bar.title = [`slot ${first + i}`, ...duties.map(describe)].join("\n");
    bar.firstChild.style.height = `${tone === "fail" ? 100 : (100 * latency(duties)) / top}%`;
  });
  fill("scale", ...[duration(top), duration(top / 2), "0"].map((text) => el("span", "", text)));
  fill("range", `Slots ${number(first)} to ${number(last)}, by time from the slot's start`);

  const all = [...slots.values()].flat();
  fill("tally", all.length ? `${number(all.filter((duty) => !failed(duty)).length)} of ${number(all.length)} duties done` : "");
  const shown = slots.has(chosenSlot) ? chosenSlot : [...slots.keys()].findLast((slot) => slots.get(slot).some(failed));
  fill("detail", ...(shown === undefined ? [el("p", "none", slots.size ? "Select a slot to see its duties." : "No duty has ended in these slots.")] : [
    el("b", "", `Slot ${number(shown)}`),
    ...slots.get(shown).map((duty) => el("span", failed(duty) ? "fail" : "ok", describe(duty))),
  ]));
}

function chainClock(s) {
  if (!s.chain) return "waiting for a beacon node";
  const wait = (Date.parse(s.chain.genesis) - Date.parse(s.time)) / 1000;
  if (wait > 0) return `genesis in ${duration(Math.ceil(wait))}`;
  return join(`slot ${number(s.chain.slot)}`, `epoch ${number(Math.floor(s.chain.slot / s.chain.slots_per_epoch))}`);
}

function show(s) {
  const self = s.operators[s.self];
  fill("identity", join(self.name, s.cluster.network, s.chain?.fork));
  fill("clock", chainClock(s));
  fill("about", ...[
    `cluster ${s.cluster.hash}`, `${s.cluster.mode} mode`, `${s.cluster.auth} authentication`, `version ${self.version}`,
    `up ${duration((Date.parse(s.time) - Date.parse(s.started)) / 1000)}`, s.graffiti && `graffiti “${s.graffiti}”`,
  ].filter(Boolean).map((text) => el("span", "", text)));
  for (const part of [showVerdict, showSlots, showOperators, showApprovals, showBeacons, showValidators, showProposals]) part(s);
  document.querySelector("main").hidden = false;
}

let latest = null;
let heard = Date.now();

async function update() {
  let answer = null;
  try {
    const response = await fetch("status.json", { signal: AbortSignal.timeout(4000) });
    if (response.ok) answer = await response.json();
  } catch {
    // The banner below says so.
  }
  setTimeout(update, 1000);
  document.getElementById("silent").hidden = answer !== null;
  if (answer) {
    heard = Date.now();
    show((latest = answer));
  } else {
    document.title = "Not answering · dvnode";
    fill("silent", `This node has not answered for ${duration(Math.ceil((Date.now() - heard) / 1000))}. Check that dvnode is running.`);
  }
}

document.getElementById("slots").addEventListener("click", (event) => {
  const slot = Number(event.target.closest("button")?.value);
  chosenSlot = slot === chosenSlot ? null : slot;
  showSlots(latest);
});
update();
