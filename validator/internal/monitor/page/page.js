import { showSlots } from "./slots.js";
import { duration, el, fill, join, number, title, words } from "./text.js";

const shortVersion = (version) => version.replace(/^v.*\d{14}-([0-9a-f]{7})[0-9a-f]{5}/, "$1");

function condition(operator) {
  if (operator.other_cluster) return ["fail", "other cluster"];
  if (!operator.linked) return ["fail", "unreachable"];
  if (operator.bad_shares) return ["warn", "bad shares"];
  if (operator.watching) return ["wait", "watching"];
  if (operator.problem) return ["warn", "in trouble"];
  return operator.silent ? ["warn", "not signing"] : ["ok", "working"];
}

function showVerdict(s) {
  document.title = `${s.headline} · dvnode`;
  document.getElementById("verdict").className = s.headline_level;
  fill("mark", { ok: "✓", warn: "!", fail: "✕", wait: "…" }[s.headline_level]);
  fill("headline", s.headline);
  fill("summary", s.summary);
  const tone = (finding) => (finding.key === "doppelganger/watch" ? "wait" : finding.level);
  fill("findings", ...s.findings.map((f) => el("li", tone(f), f.text, el("small", "", f.remedy))));
}

function showOperators(s) {
  const working = `${s.cluster.needed + s.spare} of ${s.operators.length} working, ${s.cluster.needed} needed`;
  fill("working", s.duties_state === "watching" ? "" : working);
  fill("operators", ...s.operators.map((operator) => {
    const [tone, state] = condition(operator);
    const self = operator.number === s.self;
    const offset = operator.clock_offset_seconds;
    const clockOff = s.findings.some((finding) => finding.key === `operator/${operator.number}/clock`);
    const figure = (name, value, className) => el("div", "", el("dt", "", name), el("dd", className, value));
    const sign = offset <= -0.001 ? "−" : offset >= 0.001 ? "+" : "";
    return el("li", tone === "ok" && clockOff ? "warn" : tone,
      title(el("b", "", operator.name), el("span", "state", tone === "ok" && clockOff ? "clock off" : state)),
      el("small", "", join(`#${operator.number}`, self ? "this node" : operator.route, shortVersion(operator.version))),
      el("dl", "",
        figure("round trip", operator.round_trip_seconds ? duration(operator.round_trip_seconds) : "–"),
        figure("clock", offset == null || self ? "–" : sign + duration(Math.abs(offset)), clockOff && "warn"),
        figure("signing", operator.signing_ratio == null ? "–" : `${Math.round(operator.signing_ratio * 100)} %`)));
  }));
}

function showBeacons(s) {
  const states = { ok: "synced", el_offline: "no execution client" };
  const anyUsable = s.beacons.some((beacon) => beacon.state === "ok");
  fill("beacons", ...s.beacons.map((beacon) => {
    const head = join(`head ${number(beacon.head_slot)}`, duration(beacon.latency_seconds));
    return el("li", beacon.state === "ok" ? "ok" : anyUsable ? "warn" : "fail",
      title(el("b", "", beacon.name), el("span", "state", states[beacon.state] ?? words(beacon.state))),
      el("small", "", beacon.version),
      el("small", "", beacon.state === "unreachable" ? "" : head));
  }));
}

function showValidators(s) {
  const { total, known, by_status: counts, balance_gwei: gwei } = s.validators;
  const { fee_recipient: recipient, gas_limit: gasLimit, overridden } = s.settings;
  const names = { active_ongoing: "active", unknown: "not on the chain" };
  const { coin = "ETH", coin_gwei: unit = 1e9 } = s.validators;
  const balance = `${(gwei / unit).toLocaleString("en-US", { maximumFractionDigits: 4 })} ${coin}`;
  const row = ([name, count]) => el("li", "", title(el("span", "none", names[name] ?? words(name)), number(count)));
  const own = overridden && `${number(overridden)} with their own`;
  fill("validators",
    title(el("span", "figure", number(total)), known ? el("span", "", balance) : el("span", "none", "Not known yet")),
    el("ul", "rows", ...Object.entries(counts ?? {}).map(row)),
    el("small", "", join(`fees to ${recipient}`, gasLimit && `gas limit ${number(gasLimit)}`, own)));
}

function showApprovals(s) {
  document.getElementById("under-way").hidden = !s.approvals?.length;
  fill("approvals", ...(s.approvals ?? []).map((line) => el("li", "", line)));
}

function showBlocks(s) {
  const ether = (gwei) => `${(gwei / 1e9).toLocaleString("en-US", { maximumFractionDigits: 5 })} ETH`;
  const demoted = (s.blocks?.demotions ?? []).filter((d) => d.blocks_left).map((d) => el("li", "warn",
    title(el("b", "", s.operators[d.operator].name), el("span", "state", `demoted for ${number(d.blocks_left)} more`)),
    el("small", "", `In slot ${number(d.slot)} ${d.reason}.`)));
  const latest = (s.blocks?.latest ?? []).map((block) => {
    const chosen = block.operator != null;
    const whose = chosen ? `from ${s.operators[block.operator].name}` : "won a race";
    return el("li", "",
      title(el("span", "", `slot ${number(block.slot)} `, el("span", "none", whose)),
        el("b", "", chosen ? ether(block.value_gwei) : "")),
      el("small", "", join(block.from_builder ? "a builder's payload" : "local payload",
        chosen && `best claim ${ether(block.best_claim_gwei)}`)));
  });
  document.getElementById("blocks").hidden = !demoted.length && !latest.length;
  fill("latest-blocks", ...demoted, ...latest);
}

function showProposals(s) {
  const rows = s.proposals.slice(0, 3).map((proposal) => {
    const wait = (Date.parse(proposal.time) - Date.parse(s.time)) / 1000;
    return el("li", "", title(
      el("span", "", `slot ${number(proposal.slot)} `, el("span", "none", `validator ${proposal.validator_index}`)),
      el("b", "", wait <= 0 ? "now" : `in ${duration(Math.ceil(wait))}`)));
  });
  if (s.proposals.length > rows.length) rows.push(el("li", "none", `and ${s.proposals.length - rows.length} more`));
  if (!rows.length) rows.push(el("li", "none", s.proposals_known ? "None is scheduled." : "Not known yet."));
  fill("proposals", ...rows);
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
    `cluster ${s.cluster.hash}`, `${s.cluster.mode} mode`, `${s.cluster.auth} authentication`,
    s.blocks?.rule === "race" && "the quickest block wins",
    `version ${self.version}`, `up ${duration((Date.parse(s.time) - Date.parse(s.started)) / 1000)}`,
    s.graffiti && `graffiti “${s.graffiti}”`,
  ].filter(Boolean).map((text) => el("span", "", text)));
  const parts = [
    showVerdict, showSlots, showOperators, showApprovals, showBlocks, showBeacons, showValidators, showProposals,
  ];
  for (const part of parts) part(s);
  document.querySelector("main").hidden = false;
}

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
    show(answer);
  } else {
    document.title = "Not answering · dvnode";
    const silence = duration(Math.ceil((Date.now() - heard) / 1000));
    fill("silent", `This page is stale: the node has not answered for ${silence}. Check that dvnode is running.`);
  }
}

update();
