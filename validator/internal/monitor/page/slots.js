// The chart of recent slots, the chosen slot's duties, and the list of misses.
import { duration, el, fill, join, number, timeOfDay, title, words } from "./text.js";

const shownMisses = 6;
const chart = document.getElementById("slots");

let latest = null;
// chosen is a slot of the status. It is kept whole, so that it outlasts its place in the chart.
let chosen = null;
// shown has the slots in the chart that had duties.
let shown = [];

const missed = (duty) => duty.result === "missed";
const what = (duty, count) => (count === 1 ? words(duty.kind) : `${number(count)} ${words(duty.kind)}s`);

function validators(duty) {
  const named = (duty.missed_validators ?? []).slice(0, 8);
  const more = duty.missed > named.length ? ` and ${number(duty.missed - named.length)} more` : "";
  return named.length ? `validator${duty.missed > 1 ? "s" : ""} ${named.join(", ")}${more}` : "";
}

function toneOf(duty) {
  if (missed(duty)) return duty.missed >= duty.due ? "fail" : "warn";
  if (duty.result === "done") return duty.took_part ? "ok" : "others";
  return duty.result === "pending" && duty.outcome !== "missed" ? "sent" : "unknown";
}

function describe(duty) {
  const all = what(duty, duty.due);
  if (missed(duty)) {
    const count = duty.missed < duty.due ? `${number(duty.missed)} of ${all}` : all;
    return join(`${count} missed`, validators(duty), duty.cause);
  }
  const done = duty.included ? "on the chain" : "done";
  const state = {
    ok: done,
    others: duty.sat_out ? "done by the others" : done,
    sent: "awaiting the chain",
    unknown: "not known",
  }[toneOf(duty)];
  if (duty.outcome === "done") return join(all, duration(duty.finished_seconds), state);
  return join(all, state, duty.cause && `${duty.sat_out ? "this operator took no part" : "here"}: ${duty.cause}`);
}

// A bar is as high as the slot's most urgent duty was late: aggregates wait for their turn by design.
function latency(duties) {
  const doneHere = (kind) => duties.find((duty) => duty.kind === kind && duty.outcome === "done");
  return ["attestation", "block", "sync_message"].map(doneHere).find(Boolean)?.finished_seconds ?? 0;
}

function showChart(s) {
  const count = innerWidth > 760 ? 64 : 32;
  const first = (s.chain?.slot ?? 0) - count + 1;
  shown = s.slots.filter((slot) => slot.slot >= first && slot.slot < first + count);
  const longest = Math.max(0, ...shown.map((slot) => latency(slot.duties)));
  const top = [0.1, 0.2, 0.3, 0.5, 1, 2, 4, 6, 12].find((step) => step >= longest) ?? longest;

  if (chart.children.length !== count) fill("slots", ...Array.from({ length: count }, () => el("div", "", el("i"))));
  chart.removeAttribute("aria-activedescendant");
  [...chart.children].forEach((bar, i) => {
    const slot = first + i;
    const duties = shown.find((one) => one.slot === slot)?.duties ?? [];
    const tones = duties.map(toneOf);
    if (s.record?.gaps.some((gap) => gap.first_slot <= slot && slot <= gap.last_slot)) tones.push("unknown");
    const tone = ["fail", "warn", "unknown", "others", "sent", "ok"].find((one) => tones.includes(one)) ?? "";
    bar.className = tone + (duties.some((duty) => duty.kind === "block") ? " block" : "");
    bar.id = `slot-${slot}`;
    bar.role = duties.length ? "option" : "none";
    bar.ariaSelected = duties.length ? slot === chosen?.slot : null;
    bar.title = duties.length ? [`slot ${slot}`, ...duties.map(describe)].join("\n") : "";
    if (slot === chosen?.slot) chart.setAttribute("aria-activedescendant", bar.id);
    const height = tone === "fail" || tone === "unknown" ? 1 : latency(duties) / top || (tone ? 0.25 : 0);
    bar.firstChild.style.height = `${100 * height}%`;
  });
  fill("scale", ...(shown.length ? [duration(top), duration(top / 2), "0"] : []).map((text) => el("span", "", text)));
  const from = s.record && number(Math.min(s.chain.slot, Math.max(first, s.record.from_slot)));
  fill("range", s.record ? `Slots ${from} to ${number(s.chain.slot)}, by time from the slot's start` : "");
}

function showDetail(s) {
  for (const id of ["earlier", "later"]) document.getElementById(id).hidden = !shown.length;
  if (chosen) {
    const chips = chosen.duties.map((duty) => el("span", toneOf(duty), describe(duty)));
    fill("detail", el("b", "", `Slot ${number(chosen.slot)}, ${timeOfDay(chosen.time)}`), ...chips);
  } else if (shown.length) {
    fill("detail", el("p", "none", "Select a slot to see its duties."));
  } else {
    fill("detail", el("p", "none", s.record ? "No duty has ended in these slots." : "Not known yet."));
  }
}

function showMisses(s) {
  const rows = s.slots.toReversed().flatMap((slot) => slot.duties.filter(missed).map((duty) => el("li", "",
    title(
      el("span", "", el("b", "", what(duty, duty.missed)), " ", el("span", "none", validators(duty))),
      el("span", "when", join(timeOfDay(slot.time), `slot ${number(slot.slot)}`))),
    el("small", "", duty.cause))));
  if (rows.length > shownMisses) rows.splice(shownMisses, Infinity, el("li", "none", "The log has the earlier ones."));
  document.getElementById("missed").hidden = !rows.length;
  fill("misses", ...rows);
}

function tally(r) {
  return join(
    `${number(r.done)} ${r.done === 1 ? "duty" : "duties"} done since slot ${number(r.from_slot)}`,
    `${number(r.missed)} missed`,
    r.pending && `${number(r.pending)} awaiting the chain`,
    r.unknown && `${number(r.unknown)} not known`);
}

export function showSlots(s) {
  latest = s;
  chosen = s.slots.find((slot) => slot.slot === chosen?.slot) ?? chosen;
  fill("tally", s.record ? tally(s.record) : "");
  showChart(s);
  showDetail(s);
  showMisses(s);
}

function choose(slot) {
  chosen = slot;
  showSlots(latest);
}

const earlier = () => shown.findLast((slot) => slot.slot < (chosen?.slot ?? Infinity)) ?? chosen;
const later = () => (chosen ? shown.find((slot) => slot.slot > chosen.slot) ?? chosen : shown.at(-1));

chart.addEventListener("keydown", (event) => {
  const moves = {
    ArrowLeft: earlier, ArrowRight: later, Home: () => shown[0], End: () => shown.at(-1), Escape: () => null,
  };
  if (moves[event.key] && !event.altKey && !event.ctrlKey && !event.metaKey) {
    event.preventDefault();
    choose(moves[event.key]());
  }
});

// Bars are narrower than a finger, so a tap takes the nearest slot that had duties.
chart.addEventListener("click", (event) => {
  const distance = (slot) => {
    const box = document.getElementById(`slot-${slot.slot}`).getBoundingClientRect();
    return Math.abs(box.x + box.width / 2 - event.clientX);
  };
  choose(shown.toSorted((a, b) => distance(a) - distance(b))[0]);
});
document.getElementById("earlier").addEventListener("click", () => choose(earlier()));
document.getElementById("later").addEventListener("click", () => choose(later()));
